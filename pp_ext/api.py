"""The public names. Each is documented and kept in later releases; everything else is private."""

from pp_ext import networks
from pp_ext.errors import Error, Infeasible, InvalidArgument, InvalidFile, InvalidNet, NetWarning, NotConverged
from pp_ext.formats.matpower_reader import read_matpower
from pp_ext.formats.matpower_writer import write_matpower
from pp_ext.formats.psse_reader import read_psse
from pp_ext.optimize.genetic import GeneticOptions
from pp_ext.optimize.swarm import SwarmOptions
from pp_ext.studies.batch import BatchResult, runpp_batch
from pp_ext.studies.faults import Fault, SwingResult, critical_clearing_time, screen_faults, simulate_fault
from pp_ext.studies.limits import Limits
from pp_ext.studies.load_model import fit_zp, merge_loads, split_loads
from pp_ext.studies.load_sensitivities import LoadSensitivities, load_sensitivities
from pp_ext.studies.opf import runopp
from pp_ext.studies.opf_result import OpfResult
from pp_ext.studies.outage_search import OutageSearchResult, search_outages
from pp_ext.studies.powerflow import runpp
from pp_ext.studies.region import feasible_region
from pp_ext.studies.region_result import RegionResult
from pp_ext.studies.screening import plot_outages, screen_outages
from pp_ext.studies.shedding import shed_load
from pp_ext.studies.shedding_plan import SheddingPlan
from pp_ext.studies.trials import TrialsResult, opf_trials
from pp_ext.studies.voltage_stability import PvCurve, pqvsi, pv_curve
from pp_ext.studies.wheeling import max_wheeling, plot_wheeling_matrix, wheeling_matrix
from pp_ext.studies.wheeling_result import WheelingResult

__all__ = [
    "BatchResult",
    "Error",
    "Fault",
    "GeneticOptions",
    "Infeasible",
    "InvalidArgument",
    "InvalidFile",
    "InvalidNet",
    "Limits",
    "LoadSensitivities",
    "NetWarning",
    "NotConverged",
    "OpfResult",
    "OutageSearchResult",
    "PvCurve",
    "RegionResult",
    "SheddingPlan",
    "SwarmOptions",
    "SwingResult",
    "TrialsResult",
    "WheelingResult",
    "critical_clearing_time",
    "feasible_region",
    "fit_zp",
    "load_sensitivities",
    "max_wheeling",
    "merge_loads",
    "networks",
    "opf_trials",
    "plot_outages",
    "plot_wheeling_matrix",
    "pqvsi",
    "pv_curve",
    "read_matpower",
    "read_psse",
    "runopp",
    "runpp",
    "runpp_batch",
    "screen_faults",
    "screen_outages",
    "search_outages",
    "shed_load",
    "simulate_fault",
    "split_loads",
    "wheeling_matrix",
    "write_matpower",
]
