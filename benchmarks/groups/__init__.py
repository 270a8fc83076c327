"""One module a group. Each has `run(full: bool) -> Iterator[Figure]` and is listed here, in running order."""

QUICK_GROUPS = [
    "speed",
    "expansion",
    "scaling",
    "threads",
    "roofline",
    "shapes",
    "flags",
    "tuning",
    "outputs",
    "risks",
    "growth",
    "frailty",
    "formula",
    "subdistribution",
    "startup",
]
SLOW_GROUPS = ["streamed", "cluster"]  # run with --full, or by name
GROUPS = QUICK_GROUPS + SLOW_GROUPS
