"""The steps of every command: check the outputs, load the net, run the study, write the files."""

import os
import signal
import tempfile
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
from pandapower import pandapowerNet

import pp_ext as px
from pp_ext.cli import outputs
from pp_ext.cli.commands import COMMANDS
from pp_ext.cli.console import say
from pp_ext.cli.grids import MATPOWER, PSSE, format_of, load_net, save_net
from pp_ext.cli.report import Report, Summary, as_json, as_text, labelled
from pp_ext.formats.files import require_writable, write_atomically

_DEMO_PICTURE = "pp-ext-demo.png"
_MACHINE_ADVICE = {
    PSSE: "give the machine data with --dyr FILE, a record for each generator",
    MATPOWER: "a MATPOWER case holds no machine data, so convert it to .json with pp-ext convert, and add sn_mva, h_s "
    "and xds_pu to net.gen",
}


def answer(arguments: Namespace, warnings: list[str]) -> tuple[bool, str]:
    """Whether the study has an answer, and what to print."""
    if arguments.command == "demo" and arguments.plot is None:
        arguments.plot = _demo_picture()
    _check_outputs(arguments)
    net = px.networks.ne39() if arguments.command == "demo" else load_net(arguments)
    about = {"command": arguments.command, "grid": arguments.grid or net.name, "warnings": warnings}
    try:
        report = _report(net, arguments)
    except (px.Infeasible, px.NotConverged) as error:
        violations = getattr(error, "violations", px.Infeasible("").violations)
        if arguments.out or arguments.plot or arguments.save_net:
            say("there is no answer, so no file was written")
        if not arguments.json:
            return False, repr(Summary(str(error)[:1].upper() + str(error)[1:], {"Violations": violations}))
        status = "infeasible" if isinstance(error, px.Infeasible) else "not_converged"
        failure = {"message": str(error), "violations": labelled(violations, net)}
        return False, as_json({"status": status} | about | failure)

    tables = _tables(report, net, arguments)
    saved = _write(report, tables, net, arguments)
    if arguments.json:
        return True, as_json({"status": "ok"} | about | report.figures | {"tables": tables, "files": list(saved)})
    text = as_text(tables[arguments.table]) if arguments.table and not arguments.out else repr(report.summary)
    return True, "\n".join([text, *[""] * bool(saved), *(f"Saved {what} to {path}" for path, what in saved.items())])


def _demo_picture() -> Path:
    try:
        require_writable(Path(_DEMO_PICTURE))
    except px.InvalidFile:
        return Path(tempfile.mkdtemp(prefix="pp-ext-"), _DEMO_PICTURE)
    return Path(_DEMO_PICTURE)


def _check_outputs(arguments: Namespace) -> None:
    inputs = [name for name in (arguments.grid, arguments.dyr) if name and os.path.exists(name)]
    for path in filter(None, (arguments.out, arguments.plot, arguments.save_net)):
        require_writable(path)
        if path.exists() and any(path.samefile(name) for name in inputs):
            raise px.InvalidFile("is the input, and would be overwritten; choose another name", path)


def _report(net: pandapowerNet, arguments: Namespace) -> Report:
    try:
        return COMMANDS[arguments.command](net, arguments)
    except px.InvalidNet as error:
        advice = _MACHINE_ADVICE.get(format_of(arguments.grid or "") or "")
        if advice is None or error.table != "gen" or error.column not in ("h_s", "xds_pu", "sn_mva"):
            raise
        raise px.InvalidNet(f"{error}; {advice}") from error


def _tables(report: Report, net: pandapowerNet, arguments: Namespace) -> dict[str, pd.DataFrame]:
    if not (arguments.json or arguments.out or arguments.table):
        return {}
    names = [arguments.table] if arguments.table else report.tables
    return {name: labelled(report.tables[name], net) for name in names}


def _write(report: Report, tables: dict[str, pd.DataFrame], net: pandapowerNet, arguments: Namespace) -> dict[str, str]:
    """What was saved, by path. All is rendered first, so that a failure there leaves every file as it was."""
    files: list[tuple[Path, str, bytes]] = []
    if arguments.out and arguments.out.suffix.lower() == ".csv":
        main = next(iter(tables))
        files.append((arguments.out, f"the table '{main}'", outputs.as_csv(tables[main])))
    elif arguments.out:
        files.append((arguments.out, "the tables", outputs.as_workbook(tables, report.figures)))
    if arguments.plot:
        files.append((arguments.plot, "the picture", outputs.as_picture(report.draw, arguments.plot.suffix)))
    saved = {}
    with _interrupt_as_exception():
        if arguments.save_net:
            report.apply(net)
            save_net(net, arguments.save_net)
            saved[os.path.abspath(arguments.save_net)] = "the net"
        for path, what, content in files:
            write_atomically(path, content)
            saved[os.path.abspath(path)] = what
    return saved


@contextmanager
def _interrupt_as_exception() -> Iterator[None]:
    """Elsewhere Ctrl-C ends the process at once. Here a draft file has to be removed first."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
