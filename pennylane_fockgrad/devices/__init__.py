"""The PennyLane devices. Each checks its options and supplies a back end; `base.py` runs tapes."""
