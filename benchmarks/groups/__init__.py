"""One module a group. Each has `run(full: bool) -> Iterator[Figure]` and is listed here, in running order."""

GROUPS = [
    "speed",
    "expansion",
    "scaling",
    "threads",
    "roofline",
    "shapes",
    "tuning",
    "outputs",
    "startup",
    "streamed",
    "cluster",
]
