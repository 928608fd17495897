"""The `ncenter` command. Help and config mistakes are answered before anything heavy is imported."""

import sys
from collections.abc import Sequence
from importlib import import_module

from ncenter_torch.cli.arguments import parse
from ncenter_torch.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit code."""
    try:
        _run(sys.argv[1:] if argv is None else argv)
    except InputError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except MemoryError:
        return _fail("out of memory. Use fewer structures or smaller features.")
    except KeyboardInterrupt:
        return _fail("interrupted.", code=130)
    return 0


def _run(argv: Sequence[str]) -> None:
    arguments = parse(argv)
    if isinstance(arguments, str):
        print(arguments)
        return

    from ncenter_torch.cli.config import compose_jobs, to_yaml  # loads Hydra

    jobs = compose_jobs(arguments)
    for number, job in enumerate(jobs, start=1):
        if len(jobs) > 1:
            print(f"Run {number} of {len(jobs)}: {job.sweep}", file=sys.stderr)
        if arguments.show_config:
            print(to_yaml(job.settings), end="")
        else:
            from ncenter_torch.cli.terminal import showing_log

            with showing_log():
                import_module(f"ncenter_torch.cli.{arguments.command}").run(job)


def _fail(message: str, code: int = 1) -> int:
    print("error:", " ".join(line.strip() for line in message.splitlines()), file=sys.stderr)
    return code
