"""The default method on generated programs, with no option but a budget: is it ever wrong without a warning?

    python -m benchmarks.programs [--seeds FIRST END] [--grouped] [--each]
    python -m benchmarks.programs --show SEED [--grouped] > model.py

A seed gives both the program and its run. Seeds below 1000 are for development; keep the others for measuring.
"""

from benchmarks.programs.generator import generate
from benchmarks.programs.judging import generated_case, parser_for, report


def show(seed: int, *, grouped: bool) -> None:
    program, answer = generate(seed, grouped=grouped)
    print(f"# Program {seed}: {', '.join(program.features)}")
    print(program.file())
    for name, mean, sd in zip(program.parameters, answer.means, answer.sds, strict=True):
        print(f"# {name}: mean {mean:.4g}, sd {sd:.4g}, truth {program.truth[name]:.4g}")
    print(f"# Log evidence: {answer.log_evidence:.3f}")


def main() -> None:
    parser = parser_for(__doc__, seeds=(0, 100))
    parser.add_argument("--show", type=int, metavar="SEED", help="print a program as a model file, with its answer")
    parser.add_argument("--grouped", action="store_true", help="larger programs, with groups, effects or intervals")
    options = parser.parse_args()
    if options.show is None:
        report((generated_case(seed, grouped=options.grouped) for seed in range(*options.seeds)), options)
    else:
        show(options.show, grouped=options.grouped)


if __name__ == "__main__":
    main()
