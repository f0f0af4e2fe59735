"""The command. Each part imports JAX only once its arguments have been accepted."""

from collections.abc import Sequence
from importlib import import_module

from .._base import cache
from .._base.errors import InputError
from .parser import make_parser
from .terminal import abandon_output, flush_output, interruptible, prepare_streams, tell

FAILED, REFUSED = 1, 2
INTERRUPTED, PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    prepare_streams()
    try:
        with interruptible():
            _run(argv)
        flush_output()
        return 0
    except InputError as error:
        tell(f"jaxlangevin: {error}")
        return REFUSED
    except KeyboardInterrupt:
        tell("jaxlangevin: interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        abandon_output()
        return PIPE_CLOSED
    except MemoryError:
        tell("jaxlangevin: there is not enough memory for this")
        return FAILED
    except OSError as error:
        abandon_output()
        tell(f"jaxlangevin: {error}")
        return FAILED


def _run(argv: Sequence[str] | None) -> None:
    try:
        args = make_parser().parse_args(argv)
    except SystemExit:  # after --help or --version; a refusal is an InputError
        return
    if args.no_cache:
        cache.turn_off()
    import_module(f".{args.command}", __name__).run(args)
