"""Speed and memory at the sources' sizes. Run `python -m benchmarks [CASE ...]` on an idle machine."""
