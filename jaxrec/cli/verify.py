"""`jaxrec verify`: check saved results again."""

import argparse

from jaxrec.cli.progress import Reporter, interruptibly
from jaxrec.results.verification import verify


def execute(options: argparse.Namespace, reporter: Reporter) -> int:
    verification = interruptibly(verify, options.source)
    reporter.stop()
    checks = [check for check in verification.checks if check.checked]
    others = f" {len(verification.unchecked)} more could not be made." * bool(verification.unchecked)
    print(f"{verification}\n\n{sum(check.holds for check in checks)} of {len(checks)} checks hold.{others}")
    for method in dict.fromkeys(check.subject for check in checks if check.name == "offset"):
        if not any(check.subject == method and check.name in ("certificate", "stable") for check in checks):
            print(f"{method} has no certificate or proof, so its stability was not checked.")
    return 0 if verification else 1
