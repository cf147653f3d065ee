"""What the benchmarks share."""

import time


def best_time(function, repeats=5):
    """Return the shortest of several runs in seconds, and the result. A warm-up run comes first."""
    result, times = function(), []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times), result


def show(label, text):
    print(f"  {label:<46} {text}")
