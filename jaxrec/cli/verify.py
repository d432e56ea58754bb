"""`jaxrec verify`: check saved results again."""

import argparse
from typing import Any


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "verify",
        help="check saved gains, certificates and proofs again",
        description="Check, from the folder alone, each saved gain against its mask and certificate, the "
        "saved bound and proved ratios, and that the offset settles at the optimal steady state.",
        epilog="Exit status: 0 if every check holds, 1 if one fails, 2 if the folder is missing, damaged or "
        "of a newer format.",
    )
    parser.add_argument("folder", metavar="DIR", help="a folder that run or tune wrote")
    parser.set_defaults(execute=execute)


def execute(options: argparse.Namespace) -> int:
    from jaxrec.cli.progress import Reporter, interruptibly
    from jaxrec.results.verification import verify

    with Reporter() as reporter:
        reporter.step(f"Checking {options.folder}")
        verification = interruptibly(verify, options.folder)
    checks = [check for check in verification.checks if check.checked]
    others = f" {len(verification.unchecked)} more could not be made." * bool(verification.unchecked)
    print(
        verification,
        f"\n{sum(check.holds for check in checks)} of {len(checks)} checks hold.{others}",
        sep="\n",
    )
    for method in dict.fromkeys(check.subject for check in checks if check.name == "offset"):
        if not any(check.subject == method and check.name in ("certificate", "stable") for check in checks):
            print(f"{method} has no certificate or proof, so its stability was not checked.")
    return 0 if verification else 1
