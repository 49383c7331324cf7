"""shifr bench."""

from shifr.experiments.cli import options
from shifr.experiments.cli.options import Json, Out, Quick


def bench(quick: Quick = False, out: Out = None, json: Json = False) -> None:
    """Time shifr beside JAX, diffrax, BlackJAX, Pyro and NumPyro. Run it on an idle machine."""
    from shifr.experiments.bench import suite
    from shifr.experiments.output import reports
    from shifr.experiments.output.publishing import publishing

    folder, report = options.folder(out, "bench"), {}
    with publishing(folder) as staging:
        for title, table in suite.tables(quick):
            report[title] = table.to_dict("records")
            reports.write_json(staging / "bench.json", report)
            if not json:
                print(f"\n{title}")
                reports.print_table(table)
    print(reports.to_json(report) if json else f"\nWrote {folder / 'bench.json'}.")
