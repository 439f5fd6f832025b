"""Every option of a QNode and keyword of a measurement is obeyed, or refused."""

import tracemalloc

import numpy as np
import pennylane as qml
import pytest
from helpers import INTERFACES, coincidences, hom, jacobian, node, trainable

import pennylane_fockgrad as fg

SLOPE, CURVATURE = -2 * np.sin(1.2), -8 * np.cos(1.2)  # Of cos^2(2t) at 0.3.


def half_kept(measure, t=np.pi / 4):
    fg.FockState([1, 0], wires=[0, 1])
    fg.Beamsplitter(t, 0.0, wires=[0, 1])
    fg.Herald([1], wires=0)
    return measure()


def bell(measure, x=1.0):
    qml.RY(x, 0)
    qml.CNOT([0, 1])
    return measure()


def on_qubits(function, noise=None, **options):
    return qml.QNode(function, qml.device("fockgrad.dualrail", seed=1, **noise or {}), **options)


class TestPostselectMode:
    @pytest.mark.parametrize("engine", ["auto", "slos", "staged", "sampler", "moments", "perceval"])
    def test_fill_shots_gives_that_many_kept_runs(self, engine):
        name, options = ("fock", {"engine": engine}) if engine != "perceval" else (engine, {})
        device = qml.device(f"fockgrad.{name}", seed=1, **options)
        qnode = qml.QNode(half_kept, device, shots=[1000, 3], postselect_mode="fill-shots")
        results = qnode(lambda: (qml.sample(), qml.counts(), fg.success_probability()))
        for shots, (samples, counts, success) in zip([1000, 3], results, strict=True):
            assert samples.shape == (shots, 1)
            assert counts == {(0,): shots}
            assert success == pytest.approx(0.5, abs=0.15)
        attempts = qnode.update(postselect_mode="hw-like")(qml.sample)[0]
        assert 430 < len(attempts) < 570

    def test_filled_samples_have_a_shape_under_jit_and_in_a_batch(self):
        import jax

        qnode = node(half_kept, shots=20, postselect_mode="fill-shots")
        found = jax.jit(lambda t: qnode(qml.sample, t))(jax.numpy.array([0.7, 1.4]))
        assert found.shape == (2, 20, 1)
        assert not found.any()

    @pytest.mark.parametrize("engine", ["slos", "sampler"])
    def test_a_gradient_behind_a_rare_herald_gets_its_kept_runs(self, engine):
        def circuit(t):
            fg.FockState([1, 0, 0], wires=range(3))
            fg.Beamsplitter(1.47, 0.0, wires=[0, 2])  # One run in a hundred is kept.
            fg.Beamsplitter(t, 0.0, wires=[0, 1])
            fg.Herald([0], wires=2)
            return qml.expval(fg.Number(0))

        qnode = node(circuit, shots=3000, postselect_mode="fill-shots", device={"engine": engine})
        t, slope = trainable(0.6), pytest.approx(-np.sin(1.2), abs=0.08)
        assert qml.grad(qnode)(t) == slope
        assert fg.gpsr(qnode)(t) == slope
        assert fg.derivative(qnode)(t)[0] == slope
        assert fg.shift_plan(qnode)(t).cost.fewest_kept_runs == 3000

    def test_so_does_the_sampled_gradient_of_an_exact_qnode(self):
        def circuit(x):
            qml.RY(x, 0)
            for _ in range(4):
                qml.CZ([0, 1])  # Three attempts in 100,000 are kept.
            return qml.expval(qml.Z(0))

        options = {"gradient_kwargs": {"shots_per_parameter": 2000}}
        filled = fg.dual_rail(node(circuit, postselect_mode="fill-shots", **options))
        for qnode in on_qubits(circuit, **options), filled:
            assert qml.grad(qnode)(trainable(1.0)) == pytest.approx(-np.sin(1), abs=0.1)

    def test_the_sampler_stops_where_no_run_is_kept_or_the_work_is_spent(self):
        options = {"shots": 5, "postselect_mode": "fill-shots"}
        qnode = node(half_kept, device={"engine": "sampler"}, **options)
        with pytest.raises(fg.HeraldError, match="impossible"):
            qnode(qml.counts, np.pi / 2)
        assert qnode(fg.success_probability, np.pi / 2) == 0
        qnode = node(half_kept, device={"engine": "sampler", "max_work": 0.01}, **options)
        with pytest.raises(fg.LimitError, match="Filling the `shots`.*`max_work`"):
            qnode(qml.counts, 1.56)

    def test_a_shared_cache_tells_the_modes_apart(self):
        options = {"shots": 200, "cache": {}}
        assert len(node(half_kept, **options)(qml.sample)) < 150
        assert len(node(half_kept, postselect_mode="fill-shots", **options)(qml.sample)) == 200

    @pytest.mark.parametrize("interface", ["auto", "jax"])
    @pytest.mark.parametrize("diff_method", ["best", "finite-diff"])
    def test_dual_rail_counts_attempts_if_asked_to(self, interface, diff_method):
        options = {"shots": 2700, "interface": interface, "diff_method": diff_method}
        for qnode in on_qubits(bell, **options), fg.dual_rail(node(bell, **options)):
            assert len(qnode(qml.sample)) == 2700
            assert 150 < len(qnode.update(postselect_mode="hw-like")(qml.sample)) < 250

    def test_a_batch_of_attempts_in_dual_rail(self):
        qnode = on_qubits(bell, shots=[2700, 1], postselect_mode="hw-like")
        many, one = qnode(lambda: (qml.sample(qml.Z(1)), qml.counts()), np.array([0, np.pi]))
        assert [set(each.tolist()) for each in many[0]] == [{1}, {-1}]
        assert many[1] == [{"00": len(many[0][0])}, {"11": len(many[0][1])}]
        assert [sum(counts.values()) for counts in one[1]] == list(map(len, one[0]))

    def test_a_perceval_sampler_refuses_only_where_runs_are_discarded(self):
        device = qml.device("fockgrad.perceval", backend="CliffordClifford2017")
        options = {"shots": 10, "postselect_mode": "fill-shots"}
        assert qml.QNode(coincidences, device, **options)(0.0) == 1
        with pytest.raises(fg.FockgradError, match="hw-like"):
            qml.QNode(half_kept, device, **options)(qml.counts)


def legacy_hom(t):
    qml.FockState(1, wires=0)
    qml.FockState(1, wires=1)
    qml.Beamsplitter(t, 0.0, wires=[0, 1])
    return qml.expval(qml.FockStateProjector(np.array([1, 1]), wires=[0, 1]))


def template_hom(t):
    fg.FockState([1, 1], wires=[0, 1])
    qml.Interferometer(t * np.ones(1), np.zeros(1), np.zeros(2), wires=[0, 1])
    return qml.expval(fg.FockProjector([1, 1], wires=[0, 1]))


STOCK = [
    qml.gradients.param_shift,
    qml.gradients.param_shift_cv,
    qml.gradients.param_shift_hessian,
    qml.gradients.hadamard_grad,
    "hadamard",
    "reversed-direct-hadamard",
    "backprop",
    "device",
]


class TestDiffMethod:
    @pytest.mark.parametrize("method", STOCK)
    @pytest.mark.parametrize("circuit", [coincidences, legacy_hom, template_hom])
    def test_the_stock_methods_are_right(self, circuit, method):
        found = qml.grad(node(circuit, diff_method=method))(trainable(0.3))
        assert found == pytest.approx(SLOPE, abs=1e-12)

    @pytest.mark.parametrize("method", [*STOCK, "finite-diff", qml.gradients.finite_diff])
    def test_and_on_noisy_qubits_where_no_wire_leads_to_the_measurement(self, method):
        def circuit(x):
            qml.RY(1.0, 0)
            qml.CNOT([0, 1])
            qml.RY(x, 1)
            qml.CZ([1, 2])
            return qml.expval(qml.Z(0))

        qnode = on_qubits(circuit, {"indistinguishability": 0.6}, diff_method=method)
        slope = (qnode(0.7 + 1e-5) - qnode(0.7 - 1e-5)) / 2e-5
        assert abs(slope) > 0.01
        assert qml.grad(qnode)(trainable(0.7)) == pytest.approx(slope, abs=1e-6)

    @pytest.mark.parametrize("method", STOCK)
    def test_and_on_ideal_qubits(self, method):
        options = (
            {"aux_wire": 2} if "hadamard" in str(method) and "direct" not in str(method) else {}
        )
        qnode = on_qubits(bell, diff_method=method, gradient_kwargs=options)
        found = qml.grad(lambda x: qnode(lambda: qml.expval(qml.Z(1)), x))(trainable(0.3))
        assert found == pytest.approx(-np.sin(0.3))

    def test_their_options_are_obeyed_or_refused(self):
        def slope(**options):
            method = qml.gradients.param_shift
            qnode = node(coincidences, diff_method=method, gradient_kwargs=options)
            return qml.grad(qnode)(trainable(0.3))

        assert slope(broadcast=True, argnum=0) == pytest.approx(SLOPE)
        own = [[2, 1, np.pi / 8], [-2, 1, -np.pi / 8]]
        assert slope(gradient_recipes=[own]) == pytest.approx(SLOPE)
        with pytest.raises(fg.FockgradError, match=r"cannot obey.*\['shifts'\]"):
            slope(shifts=[(0.1,)])
        with pytest.raises(fg.FockgradError, match="gives no gradient"):
            node(coincidences, diff_method=qml.metric_tensor)

    @pytest.mark.parametrize("interface", INTERFACES)
    def test_backprop_has_second_derivatives_with_no_max_diff(self, interface):
        qnode = node(coincidences, diff_method="backprop")
        assert jacobian(qnode, 0.3, interface, order=2) == pytest.approx(CURVATURE)

    def test_backprop_differentiates_a_state(self):
        qnode = node(lambda t: (hom(t), qml.state())[1], diff_method="backprop")
        found = qml.grad(lambda t: qml.math.real(qnode(t)[1]))(trainable(0.3))
        assert found == pytest.approx(-2 * np.sin(0.6))

    def test_classical_fisher_behind_a_herald(self):
        def circuit(t):
            fg.FockState([1, 0, 1, 0], wires=range(4))
            fg.Beamsplitter(t, 0.0, wires=[0, 1])
            fg.Coupler(wires=[2, 3])
            fg.Herald([1], wires=2)
            return qml.probs(wires=[0, 2, 1, 3])

        assert qml.gradients.classical_fisher(node(circuit))(trainable(0.3)) == pytest.approx(4)
        found = dict(zip(fg.outcomes(node(circuit))(0.3), node(circuit)(0.3), strict=True))
        assert found[1, 1, 0, 0] == pytest.approx(np.cos(0.3) ** 2)

    def test_a_compiled_herald_still_carries_a_finite_difference(self):
        def circuit(t):
            fg.FockState([1, 0, 0], wires=range(3))
            fg.Coupler(wires=[0, 1])
            fg.Beamsplitter(t, 0.0, wires=[1, 2])
            fg.Herald([0], wires=2)
            return qml.expval(fg.Number(0))  # 1 / (1 + cos^2 t)

        found = qml.gradients.finite_diff(qml.compile(node(circuit)))(trainable(0.3))
        assert found == pytest.approx(np.sin(0.6) / (1 + np.cos(0.3) ** 2) ** 2, abs=1e-6)


class TestOtherOptions:
    @pytest.mark.parametrize(
        "options",
        [
            {"device_vjp": True},
            {"grad_on_execution": True},
            {"grad_on_execution": False},
            {"cache": True, "cachesize": 1},
            {"max_diff": 3},
            {"mcm_method": "tree-traversal"},
            {"postselect_mode": "fill-shots"},
            {"interface": "autograd"},
        ],
    )
    def test_harmless_ones_change_nothing(self, options):
        for name in "fock", "perceval":
            qnode = qml.QNode(coincidences, qml.device(f"fockgrad.{name}"), **options)
            assert qml.grad(qnode)(trainable(0.3)) == pytest.approx(SLOPE)
        qnode = on_qubits(lambda x: bell(lambda: qml.expval(qml.Z(1)), x), **options)
        assert qml.grad(qnode)(trainable(0.3)) == pytest.approx(-np.sin(0.3))

    def test_an_executor_backend_is_not_dropped_in_silence(self):
        with pytest.warns(UserWarning, match="`executor_backend`.*`executor`"):
            assert node(coincidences, executor_backend="cf_threadpool")(0.0) == pytest.approx(1)

    def test_tensorflow_is_refused(self):
        with pytest.raises(fg.FockgradError, match="TensorFlow"):
            node(coincidences).device.setup_execution_config(
                qml.devices.ExecutionConfig(interface="tf")
            )

    def test_an_mcm_method_is_refused_where_deferring_would_show(self):
        def circuit():
            qml.X(0)
            qml.cond(qml.measure(0), qml.X)(1)
            return qml.expval(qml.Z(1))

        assert on_qubits(circuit, mcm_method="tree-traversal")() == pytest.approx(-1)
        with pytest.raises(fg.FockgradError, match="`mcm_method` is 'tree-traversal'"):
            on_qubits(circuit, {"indistinguishability": 0.9}, mcm_method="tree-traversal")()

    def test_the_keywords_of_measurements(self):
        qnode = node(lambda measure: (hom(0.3), measure())[1], shots=5)
        assert qnode(lambda: qml.sample(fg.Number(0), dtype="float32")).dtype == np.float32
        with pytest.raises(fg.FockgradError, match="`eigvals`"):
            qnode(lambda: qml.measurements.SampleMP(eigvals=[1, -1], wires=[0]))
        with pytest.raises(fg.FockgradError, match=r"`wires` = \[1, 0\]"):
            qnode.update_shots(None)(lambda: qml.measurements.StateMP(wires=[1, 0]))


def spread(measure, n_wires=6, t=0.4):
    fg.FockState([1, 0] * (n_wires // 2), wires=range(n_wires))
    fg.RectangularMesh(np.ones(fg.RectangularMesh.shape(n_wires)), wires=range(n_wires))
    fg.Beamsplitter(t, 0.0, wires=[0, 1])
    return measure()


class TestLimits:
    def test_lists_of_outcomes_obey_max_memory(self):
        qnode = node(spread, device={"max_memory": "1 MB"})
        assert len(fg.outcomes(qnode)(qml.probs)) == 56
        with pytest.raises(fg.FockgradError, match="Listing.*`max_memory` = 0.001 GB"):
            fg.outcomes(qnode)(qml.probs, 14)
        with pytest.raises(fg.LimitError, match="Listing.*`max_memory` = 0.001 GB"):
            qnode.update_shots(5)(lambda: qml.counts(all_outcomes=True), 14)

    def test_the_advice_knows_that_shots_are_set(self):
        with pytest.raises(fg.LimitError, match="set shots"):
            node(spread)(qml.probs, 40)
        with pytest.raises(fg.LimitError, match="`qml.counts` in place of") as error:
            node(spread, shots=10)(qml.probs, 40)
        assert "set shots" not in str(error.value)


class TestManyShots:
    @pytest.mark.parametrize("name", ["fock", "perceval"])
    def test_counts_need_no_row_for_each_shot(self, name):
        def measure():
            return qml.counts(), qml.counts(fg.Number(0)), qml.probs(), qml.expval(fg.Number(0))

        angles, shots = np.array([0.4, 0.9]), [10**9, 7]
        qnode = qml.QNode(spread, qml.device(f"fockgrad.{name}", seed=1), shots=shots)
        labels, exact = fg.outcomes(qnode)(qml.probs), node(spread)(qml.probs, t=angles)
        qnode.update_shots(100)(measure, t=angles)
        tracemalloc.start()
        results = qnode(measure, t=angles)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1e7
        np.testing.assert_allclose(results[0][2], exact, atol=1e-4)
        for total, (patterns, numbers, probs, mean) in zip(shots, results, strict=True):
            for k in range(2):
                assert sum(patterns[k].values()) == sum(numbers[k].values()) == total
                assert [patterns[k].get(each, 0) / total for each in labels] == list(probs[k])
                assert sum(n * c for n, c in numbers[k].items()) / total == pytest.approx(mean[k])

    def test_the_sampler_merges_equal_runs(self):
        qnode = node(spread, shots=10**6, device={"engine": "sampler", "max_memory": "45 MB"})
        assert sum(qnode(qml.counts, 4).values()) == 10**6

    def test_in_dual_rail(self):
        def measure():
            return qml.counts(), qml.counts(qml.Z(0) @ qml.Z(1), all_outcomes=True), qml.probs()

        patterns, parities, probs = on_qubits(bell, shots=10**9)(measure)
        assert patterns == {"00": round(probs[0] * 1e9), "11": round(probs[3] * 1e9)}
        assert probs[0] == pytest.approx(np.cos(0.5) ** 2, abs=1e-4)
        assert parities == {1: 10**9, -1: 0}

    def test_of_an_observable_on_no_wires(self):
        found = node(spread, shots=10**9)(lambda: qml.counts(2 * qml.Identity(0)))
        assert found == {2: 10**9}
