"""What the compiled kernels share: compilation, threads, SIMD and polynomial arithmetic."""
