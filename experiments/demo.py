"""The main job: distancing-6, run exactly at up to ten million people, beside its ODE."""

from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

import stochepi as se

# The paper seeds one person in 100,000, so no smaller population can hold its share.
SIZES = (1e5, 1e6, 3e6, 1e7)


def main(folder: Path = Path("out"), sizes: Sequence[float] = SIZES, runs: int = 128) -> None:
    model = se.load("distancing-6")
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(f"Running {model.name}")
        # Peaks are read at the output times, and a daily grid would miss them by more than the runs vary.
        comparison = se.compare(
            model,
            sizes=sizes,
            runs=runs,
            seed=1,
            every=0.05,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    print(comparison)

    largest = comparison.table.iloc[-1]
    print(f"\nThe ODE peaks at I / N = {largest['peak_ode']:.6f} on day {largest['peak_time_ode']:.2f}.")
    print(f"At N = {largest['size']:,.0f}, the exact runs' peaks have")
    for title, column, digits in (("height", "peak", 6), ("day", "peak_time", 2)):
        mean, error = largest[column], largest[f"{column}_error"]
        apart = abs(mean - largest[f"{column}_ode"]) / error
        print(
            f"  mean {title} {mean:.{digits}f} ± {error:.{digits}f}, {apart:.1f} standard errors from the ODE"
        )

    folder.mkdir(parents=True, exist_ok=True)
    figure, picture, page = (folder / name for name in ("convergence.png", "runs.png", "report.html"))
    comparison.plot(path=figure)
    comparison.report(page)
    small = se.simulate(model, population=sizes[1], until=100, every=0.25, runs=runs, seed=1)
    ode = se.solve(model, population=sizes[1], until=100, every=0.25)
    small.plot(["S_N", "A_N", "I"], ode=ode, path=picture)
    print(f"\nWrote {figure}, {picture} and {page}.")


if __name__ == "__main__":
    main()
