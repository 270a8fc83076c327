"""`bvcr profile`."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace

from bvcr.cli import console
from bvcr.cli.output import deliver, naming_failures, reserving, writer_for
from bvcr.cli.placement import placed
from bvcr.cli.request import Request
from bvcr.errors import ModelError
from bvcr.estimation.record import FitRecord
from bvcr.model import Source
from bvcr.prediction.profile import Profile, default_groups, profile
from bvcr.prediction.workspace import Placement
from bvcr.results.masking import check_min_cell, mask_notes, mask_profile
from bvcr.results.profile_changes import compare_profiles
from bvcr.runtime.atomic import replacing_together
from bvcr.runtime.compiled import announcing_compilation
from bvcr.saved import load_fitted


def run(arguments: Namespace) -> int:
    """With --compare, the table is the comparison."""
    min_cell, request = arguments.min_cell, Request(arguments)
    check_min_cell(min_cell)
    fits = [
        load_fitted(path).for_rows(arguments.outside) for path in (arguments.fit, arguments.compare) if path
    ]
    norm = replace(request.source, path=arguments.norm) if arguments.norm else None
    paths = [path for path in (arguments.out, arguments.report) if path]
    write = writer_for(arguments.out) if arguments.out else None
    if len({path.resolve() for path in paths}) < len(paths):
        raise ModelError(f"--out and --report cannot both be {arguments.out}.")
    with ExitStack() as stack:
        for path in paths:
            stack.enter_context(reserving([path], request.inputs()))
        with (
            console.collecting_warnings() as raised,
            announcing_compilation(),
            placed(arguments) as placement,
        ):
            found = [_profile(fits[0], each, request.source, norm, arguments, placement) for each in fits]
            tables = [mask_profile(each.table, min_cell, each.people, arguments.keep_flags) for each in found]
            table = compare_profiles(*tables) if arguments.compare else tables[0]
        notes = list(dict.fromkeys(mask_notes(raised, None, min_cell)))
        console.warn(notes)
        if paths:
            with naming_failures(paths[0]), replacing_together(paths) as drafts:
                if write:
                    with drafts[0].open("wb") as file:
                        write([table], file)
                if arguments.report:
                    from bvcr.report.facilities import facilities_page

                    changes = table if arguments.compare else None
                    page = facilities_page(
                        fits[0], found[0], changes, notes, min_cell, _sources(arguments), arguments.keep_flags
                    )
                    drafts[-1].write_text(page, encoding="utf-8")
    if not arguments.out:
        deliver([table], None)
    return 0


def _sources(arguments: Namespace) -> list[tuple[str, str]]:
    """What the report was made from, as it was named."""
    sources = [
        ("Data", ", ".join(map(str, arguments.data))),
        ("Fit", str(arguments.fit)),
        ("Norm", ", ".join(map(str, arguments.norm or ["the data themselves"]))),
    ]
    return sources + ([("The other fit", str(arguments.compare))] if arguments.compare else [])


def _profile(
    first: FitRecord,
    fitted: FitRecord,
    data: Source,
    norm: Source | None,
    arguments: Namespace,
    placement: Placement,
) -> Profile:
    """The other fit is profiled by the first one's groups."""
    by = arguments.by or (None if fitted is first else default_groups(first.model))
    return profile(
        fitted,
        data,
        by,
        arguments.level,
        arguments.within,
        arguments.null,
        placement,
        norm,
        arguments.min_cell,
    )
