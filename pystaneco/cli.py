"""The `pystaneco` command."""

import argparse
import importlib.metadata
import platform
import sys
import warnings
from collections.abc import Sequence

from pystaneco import studies
from pystaneco.engine import toolchain
from pystaneco.engine.choose import ENGINES, NO_STANLI, has_embedded, resolve_engine
from pystaneco.engine.program import export
from pystaneco.errors import EngineError, InputError
from pystaneco.limits import available_cores, memory_limit
from pystaneco.models import MODULES, model_class
from pystaneco.models.stan_model.plain import plain_programs, plain_stan
from pystaneco.resources import VERSION, cache_folder


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"pystaneco: warning: {message}", file=sys.stderr)
            options.command(options)
    except (InputError, EngineError, OSError) as error:
        print(f"pystaneco: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("pystaneco: interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pystaneco", description="Stan models for ecological field data.")
    parser.add_argument("--version", action="version", version=f"pystaneco {VERSION}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    fitting = argparse.ArgumentParser(add_help=False)
    fitting.add_argument("--engine", choices=ENGINES, default="auto")
    fitting.add_argument("--seed", type=int, default=1)
    fitting.add_argument("--quiet", action="store_true", help="hide progress bars")

    demo = commands.add_parser("demo", parents=[fitting], help="fit the Meuse zinc data and write a report")
    demo.add_argument("--output", default="pystaneco-demo.html", help="the report's path")
    demo.set_defaults(command=_demo)

    reproduce = commands.add_parser("reproduce", parents=[fitting], help="set our results beside a paper's")
    reproduce.add_argument("study", nargs="?", help="leave it out to list the studies")
    reproduce.set_defaults(command=_reproduce)

    commands.add_parser("doctor", help="say which engine will be used, and why").set_defaults(command=_doctor)

    install = commands.add_parser("install-cmdstan", help="download and build CmdStan")
    install.add_argument("--version", help="by default, the latest")
    install.set_defaults(command=_install)

    copy = commands.add_parser("export-stan", help="copy a model's Stan programs for editing")
    copy.add_argument("model", nargs="?", help="a model's class, or with --plain a program; leave it out to list them")
    copy.add_argument("folder", nargs="?")
    copy.add_argument("--plain", action="store_true", help="a one-page program, for StanModel")
    copy.set_defaults(command=_export)
    return parser


def _demo(options: argparse.Namespace) -> None:
    from pystaneco.studies._demo import run_demo

    run_demo(options.output, seed=options.seed, engine=options.engine, progress=not options.quiet)


def _reproduce(options: argparse.Namespace) -> None:
    if options.study is None:
        print("Run `pystaneco reproduce STUDY` with one of:")
        print("\n".join(f"  {name:16} {studies.description(name)}" for name in studies.names()))
    else:
        print(studies.reproduce(options.study, seed=options.seed, engine=options.engine, progress=not options.quiet))


def _doctor(_: argparse.Namespace) -> None:
    found = toolchain.find_cmdstan()
    cmdstan = found.problem or f"version {'.'.join(map(str, found.version))} in {found.folder}"
    why = "CmdStan cannot be used" if found.problem else "CmdStan is installed, and is the reference engine"
    print(f"pystaneco {VERSION} on Python {platform.python_version()}")
    print(f"Machine:  {available_cores()} cores, {memory_limit() / 1e9:.1f} GB")
    print(f"Cache:    {cache_folder()}")
    print(f"CmdStan:  {cmdstan}")
    if not has_embedded():
        print(f"Embedded: {NO_STANLI}")
        print("No model can be fitted." if found.problem else 'CmdStan alone fits by method="nuts", and predicts.')
        return
    print(f"Embedded: stanli {importlib.metadata.version('stanli')}, which needs no toolchain")
    print('For a shipped program, engine="auto" is the embedded engine, which is quicker and starts at once.')
    print(f"For an edited one, it will use: {resolve_engine('auto')}, because {why}.")


def _install(options: argparse.Namespace) -> None:
    toolchain.install_cmdstan(options.version, available_cores())
    _doctor(options)


def _export(options: argparse.Namespace) -> None:
    if options.model is None:
        print("The tuned programs, for `pystaneco export-stan MODEL FOLDER`:")
        print("\n".join(f"  {name}" for name in MODULES if model_class(name)._programs))
        print("The plain programs, for `pystaneco export-stan NAME FOLDER --plain`:")
        print("\n".join(f"  {name:24} {about}" for name, about in plain_programs().items()))
    elif options.folder is None:
        raise InputError(f"Name the folder to copy into, as in `pystaneco export-stan {options.model} my-model`.")
    elif options.plain:
        print(plain_stan(options.model, options.folder))
    else:
        by_folder = {folder: name for name, folder in MODULES.items()}
        programs = model_class(by_folder.get(options.model.replace("-", "_"), options.model))._programs
        for program in programs or [f"plain/{name}" for name in plain_programs()]:  # StanModel has those
            print(export(program, options.folder))
