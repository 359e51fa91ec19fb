"""The commands and their options. An option that is left out is None, so that the study's own default holds."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any, NoReturn

from pp_ext import __version__
from pp_ext.cli import values

GRIDS = ["wscc9", "ne39", "ww6_valve", "ieee30_pwl", "ieee30_wheeling", "ieee24", "two_bus", "ieee118_shedding"]
GRIDS += ["thai313", "thai313_shedding"]
_FLOW_TABLES = "bus line trafo trafo3w impedance dcline ext_grid gen sgen load storage shunt"
_NET_FILE = values.file_ending_in(".json", ".m", ".mat")
_NUMBER: dict[str, Any] = {"type": values.number, "metavar": "X"}
_COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
_FLAG: dict[str, Any] = {"action": "store_true", "default": None}
_BUSES: dict[str, Any] = {"type": values.selection, "metavar": "BUSES", "required": True}
_BUS_HELP = "such as 7, or 1,5-8, or zone:2, or all"
_EPILOG = f"""\
A grid is a file (pandapower .json, MATPOWER .m or .mat, PSS/E .raw) or one of
  {", ".join(GRIDS[:6])},
  {", ".join(GRIDS[6:])}

exit codes: 0 an answer, 1 no feasible answer, 2 bad input

examples:
  pp-ext demo
  pp-ext opf ne39 --fault 22,0.1,line:27
  pp-ext opf --help"""


class UsageError(Exception):
    """The arguments cannot be understood."""


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=RawDescriptionHelpFormatter, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def build_parser() -> ArgumentParser:
    about = "How far a pandapower net can be pushed, and what to do about it."
    parser = _Parser(prog="pp-ext", description=about, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"pp-ext {__version__}")
    parser.set_defaults(out=None, table=None, plot=None, save_net=None, grid=None, dyr=None)
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for add_command in (_demo, _pf, _opf, _fault, _screen, _pv, _shed, _wheel, _region, _convert):
        add_command(commands)
    return parser


def _demo(commands: Any) -> None:
    about = "the cheapest dispatch of the 39-bus grid that survives a fault"
    _outputs(_command(commands, "demo", about, "--plot swings.png"), "dispatch binding faults history")


def _pf(commands: Any) -> None:
    parser = _study(commands, "pf", "the power flow", "ieee24 --enforce-q-lims --out flow.xlsx")
    _flow_options(parser)
    parser.add_argument("--pqvsi", **_FLAG, help="also rank the branches by their voltage-stability index")
    _outputs(parser, f"{_FLOW_TABLES} pqvsi")


def _opf(commands: Any) -> None:
    about = "the cheapest dispatch, and one that survives faults or outages"
    parser = _study(commands, "opf", about, "wscc9 --fault 9,0.3,line:3 --plot swings.png")
    add = parser.add_argument
    add("--method", choices=("auto", "lp", "ipm", "sqp", "ga", "ga+sqp", "pso"), help="default: auto")
    add("--fault", type=values.fault, action="append", metavar="BUS,SECONDS[,TRIP]", help="to survive; may be repeated")
    _outages(parser, "to survive with no redispatch")
    add("--emergency-loading-percent", **_NUMBER, help="the branch limit after an outage")
    add("--emergency-min-vm-pu", **_NUMBER, help="the lowest voltage after an outage")
    add("--emergency-max-vm-pu", **_NUMBER, help="the highest voltage after an outage")
    add("--min-losses", **_FLAG, help="minimise total generation; needs no costs")
    add("--discrete-steps", **_FLAG, help="round taps and shunts to whole positions")
    add("--starts", **_COUNT, help="run a local method from N random points")
    add("--seed", **_COUNT, help="makes a random method repeat exactly")
    add("--max-iterations", **_COUNT, help="of each local solve")
    _simulation(parser)
    _jobs(parser)
    _limits(parser)
    _outputs(parser, f"dispatch binding faults history {_FLOW_TABLES}", saves="the dispatch")


def _fault(commands: Any) -> None:
    about = "whether the machines stay in step after a fault"
    parser = _study(commands, "fault", about, "wscc9 --bus 9 --clearing-time-s 0.1 --trip line:3 --cct")
    add = parser.add_argument
    add("--bus", **_BUSES, help=f"where the fault is, {_BUS_HELP}; several are faulted in turn")
    add("--clearing-time-s", **_NUMBER, default=0.1, help="how long it lasts (default: 0.1)")
    add("--trip", type=values.elements, help="what opens to clear it, such as line:3 or line:3+trafo:7")
    add("--r-fault-ohm", **_NUMBER, help="its resistance (default: 0)")
    add("--x-fault-ohm", **_NUMBER, help="its reactance (default: 0)")
    add("--cct", **_FLAG, help="also find the critical clearing time")
    _simulation(parser)
    _jobs(parser)
    _outputs(parser, "angle_degree faults")


def _screen(commands: Any) -> None:
    parser = _study(commands, "screen", "the outages, ranked worst first", "ieee24 --out outages.csv")
    _outages(parser, "to try (default: all)")
    _flow_options(parser)
    measures = ("severity", "min_vm_pu", "max_vm_pu", "max_loading_percent", "max_pqvsi", "lost_load_mw")
    parser.add_argument("--plot-by", choices=measures, default="severity", help="what the picture ranks by")
    _jobs(parser)
    _limits(parser)
    _outputs(parser, "outages")


def _pv(commands: Any) -> None:
    about = "the margin to voltage collapse"
    parser = _study(commands, "pv", about, "ieee24 --enforce-q-lims --outage line:10 --plot nose.png")
    _outage(parser)
    for table in ("load", "gen", "sgen"):
        meaning = f"grow only these rows of net.{table}, such as 1,5-8 or zone:2"
        parser.add_argument(f"--{table}s", type=values.selection, metavar="ROWS", help=meaning)
    parser.add_argument("--enforce-q-lims", **_FLAG, help="units at a Q limit give up their voltage")
    parser.add_argument("--upper-branch", **_FLAG, help="stop at the nose")
    _outputs(parser, "vm_pu weakest_buses q_limits")


def _shed(commands: Any) -> None:
    about = "the least load to shed after an outage"
    parser = _study(commands, "shed", about, "thai313_shedding --outage line:237 --max-pqvsi 0.7")
    _outage(parser)
    add = parser.add_argument
    add("--method", choices=("lp", "nlp", "blocks"), help="blocks trips whole loads (default: lp)")
    add("--time-limit-s", **_NUMBER, help="for blocks (default: 30)")
    add("--max-gap-percent", **_NUMBER, help="for blocks: stop this near the lower bound (default: 1)")
    _limits(parser)
    _outputs(parser, "loads binding violations_before buses pqvsi", saves="the outage and the shedding")


def _wheel(commands: Any) -> None:
    about = "the largest trade between two buses, or between many pairs"
    example = "ieee30_wheeling --seller 7 --buyer 15 --power-factor 0.85 --seller-vm-pu 1.05"
    parser = _study(commands, "wheel", about, example)
    add = parser.add_argument
    add("--seller", **_BUSES, help=_BUS_HELP)
    add("--buyer", **_BUSES, help="likewise; several of either give a row per pair")
    add("--power-factor", **_NUMBER, help="of the buyer, lagging (default: 1)")
    add("--seller-vm-pu", **_NUMBER, help="the voltage that the seller holds (default: what its bus had)")
    add("--max-seller-mw", **_NUMBER, help="the most that the seller can inject")
    add("--dispatch", choices=("set_points", "opf"), help="of the host's units (default: set_points)")
    _outages(parser, "under which the trade must hold too")
    _jobs(parser)
    _limits(parser)
    _outputs(parser, "trades binding buses branches machines")


def _region(commands: Any) -> None:
    about = "the P-Q region in which a sink can be fed from a source"
    parser = _study(commands, "region", about, "two_bus --source 1 --sink 2 --point 0.25,0 --plot region.png")
    add = parser.add_argument
    add("--source", **_BUSES, help=f"whose units deliver, {_BUS_HELP}")
    add("--sink", **_BUSES, help="whose load varies")
    add("--method", choices=("trace", "pso", "rays"), help="default: trace")
    add("--boundary", choices=("feasible", "solvable", "outermost"), help="default: feasible")
    add("--sharing", choices=("headroom", "proportional", "free"), help="among the source's units (default: headroom)")
    _outages(parser, "under which the region must hold too")
    add("--point", type=values.load_point, action="append", metavar="MW,MVAR", help="a load to class; may be repeated")
    add("--free-reference", **_FLAG, help="the slack unit joins the source")
    add("--beyond-nose", **_FLAG, help="also admit low-voltage solutions")
    add("--tolerance-mva", **_NUMBER, help="how far the outline may stray from the true edge")
    add("--rays", **_COUNT, help="how many, for that method (default: 120)")
    add("--seed", **_COUNT, help="makes pso repeat exactly")
    _jobs(parser)
    _limits(parser)
    _outputs(parser, "boundary binding points dispatch_mw vm_pu")


def _convert(commands: Any) -> None:
    parser = _study(commands, "convert", "write a grid as pandapower JSON or a MATPOWER case", "ieee24 ieee24.m")
    parser.add_argument("save_net", type=_NET_FILE, metavar="TARGET", help="a .json, .m or .mat file")
    _printing(parser.add_argument_group("output"))


def _command(commands: Any, name: str, about: str, example: str) -> ArgumentParser:
    epilog = f"example:\n  pp-ext {name} {example}"
    return commands.add_parser(name, help=about, description=f"{about[0].upper()}{about[1:]}.", epilog=epilog)


def _study(commands: Any, name: str, about: str, example: str) -> ArgumentParser:
    parser = _command(commands, name, about, example)
    parser.add_argument("grid", metavar="GRID", help="a bundled grid's name, or a .json, .m, .mat or .raw file")
    add = parser.add_argument_group("reading a file").add_argument
    add("--dyr", metavar="FILE", help="the machine data of a PSS/E file")
    add("--f-hz", **_NUMBER, help="the frequency of a MATPOWER case (default: 60)")
    add("--encoding", metavar="NAME", help="the code page of a file that is not Unicode, such as cp874")
    return parser


def _flow_options(parser: ArgumentParser) -> None:
    parser.add_argument("--enforce-q-lims", **_FLAG, help="units at a Q limit give up their voltage")
    parser.add_argument("--distributed-slack", **_FLAG, help="share the imbalance by slack_weight")


def _outage(parser: ArgumentParser) -> None:
    meaning = "open this first, such as line:3 or line:3+gen:1"
    parser.add_argument("--outage", type=values.elements, action="extend", help=meaning)


def _outages(parser: ArgumentParser, purpose: str) -> None:
    meaning = f"{purpose}: line:3, line:3+gen:1, or all for each branch; may be repeated"
    parser.add_argument("--outage", type=values.outage_or_all, action="append", help=meaning)


def _simulation(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("fault simulation").add_argument
    add("--duration-s", **_NUMBER, help="default: 2")
    add("--step-s", **_NUMBER, help="default: 0.01")
    add("--max-rotor-angle-degree", **_NUMBER, help="from the centre of inertia (default: 100)")


def _jobs(parser: ArgumentParser) -> None:
    parser.add_argument("--jobs", dest="n_jobs", **_COUNT, help="threads for many cases; -1 for every core")


def _limits(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("limits, laid over the net's own").add_argument
    add("--min-vm-pu", **_NUMBER, help="the lowest voltage of every bus")
    add("--max-vm-pu", **_NUMBER, help="the highest voltage of every bus")
    add("--max-loading-percent", **_NUMBER, help="of every rated branch")
    add("--max-pqvsi", **_NUMBER, help="the voltage-stability index of every branch")
    add("--ignore", choices=("voltage", "branch", "gen_p", "gen_q"), action="append", help="may be repeated")


def _outputs(parser: ArgumentParser, tables: str, saves: str | None = None) -> None:
    group, names = parser.add_argument_group("output"), tables.split()
    add, picture = group.add_argument, values.file_ending_in(".png", ".svg", ".pdf")
    add("--out", type=values.file_ending_in(".csv", ".xlsx"), metavar="FILE", help="one table as .csv, or all as .xlsx")
    add("--table", choices=names, metavar="NAME", help=f"print or write only this one, in full: {', '.join(names)}")
    add("--plot", type=picture, metavar="FILE", help="a picture, as .png, .svg or .pdf")
    if saves:
        add("--save-net", type=_NET_FILE, metavar="FILE", help=f"the net with {saves} applied, as .json, .m or .mat")
    _printing(group)
    parser.set_defaults(tables=names)


def _printing(group: Any) -> None:
    group.add_argument("--json", action="store_true", help="print one JSON object, for scripts")
    group.add_argument("--traceback", action="store_true", help="show where an error arose, for a bug report")
