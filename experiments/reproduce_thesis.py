"""Reproduce Figures 4.3 to 4.10 and Tables 4.1 and 4.3 of Hossain's thesis."""

import argparse
import os
import sys
from pathlib import Path

from rich.console import Console
from rich.progress import track

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from experiments.thesis import cases, figures
from newtonx.cli.plots import save_figure
from newtonx.linear.timing import TrialRunner


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument("--output", type=Path, default=Path("results/thesis"), help="default: %(default)s")
    parser.add_argument(
        "--matrices",
        type=Path,
        default=os.environ.get("NEWTONX_MATRICES"),
        help="the folder of Table 4.2's Matrix Market files (default: $NEWTONX_MATRICES)",
    )
    arguments = parser.parse_args()
    sizes = cases.QUICK if arguments.quick else cases.FULL
    if arguments.matrices and (absent := [n for n in sizes.patterns if not (arguments.matrices / f"{n}.mtx").exists()]):
        parser.error(f"{arguments.matrices} has no {absent[0]}.mtx")
    arguments.output.mkdir(parents=True, exist_ok=True)
    with TrialRunner(time_limit=10) as runner:
        study = figures.Study(sizes, arguments.matrices, runner)
        for make in track(figures.EVERYTHING, "Reproducing", console=Console(stderr=True)):
            result = make(study)
            if isinstance(result, str):
                (arguments.output / f"{make.__name__}.md").write_text(result)
                print(f"{make.__name__}\n\n{result}")
            else:
                save_figure(result, arguments.output / f"{make.__name__}.png")
    print(f"Saved the figures and tables to {arguments.output}.")


if __name__ == "__main__":
    main()
