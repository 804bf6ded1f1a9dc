# The one list of public names: `__init__.py` reads it too.
from .api.field_functions import FieldConstraint as FieldConstraint
from .api.minimize import minimize as minimize
from .api.optimizer import Optimizer as Optimizer
from .decks.optimize import optimize_deck as optimize_deck
from .designs import write_design as write_design
from .errors import EvaluationError as EvaluationError
from .errors import JournalError as JournalError
from .errors import MeshError as MeshError
from .errors import MissingDependencyError as MissingDependencyError
from .errors import OptionError as OptionError
from .errors import ProblemError as ProblemError
from .errors import SoloError as SoloError
from .plugin.bases.kinds import GaussianBasis as GaussianBasis
from .plugin.bases.kinds import GridBasis as GridBasis
from .plugin.bases.kinds import SpaceBasis as SpaceBasis
from .plugin.blackbox import BlackBoxFunctional as BlackBoxFunctional
from .plugin.comparison import compare as compare
from .plugin.dolfin.meshes.designs import read_design as read_design
from .plugin.dolfin.meshes.reading import read_mesh as read_mesh
from .plugin.mma import MMASolver as MMASolver
from .plugin.solo import SOLOSolver as SOLOSolver
from .report.plots import plot as plot
from .report.tables import write_history as write_history
from .space.gaussian import gaussian_interpolation as gaussian_interpolation
from .space.gaussian import volume_threshold as volume_threshold
from .storage.journal import load_run as load_run
from .twin.model import Twin as Twin

__version__: str
