"""The benchmark behind run/bench. docs/performance.md gives its method and its figures."""
