"""The benchmarks behind `docs/performance.md`. Each returns rows of figures."""
