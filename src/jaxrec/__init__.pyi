from .errors import AssumptionError as AssumptionError
from .errors import ConvergenceError as ConvergenceError
from .errors import InputError as InputError
from .errors import JaxrecError as JaxrecError
from .errors import JaxrecWarning as JaxrecWarning
from .errors import TooLargeError as TooLargeError
from .linalg.lyapunov import lyapunov as lyapunov
from .linalg.riccati import riccati as riccati

__version__: str
from .io.scenario import read_scenario as read_scenario
from .model.controller import Controller as Controller
from .model.cost import Cost as Cost
from .model.network import Network as Network
from .model.problem import Problem as Problem
from .simulation.simulate import simulate as simulate
from .simulation.trajectory import Trajectory as Trajectory
from .structure.structure import Structure as Structure
from .structure.weights import Weights as Weights
from .studies.scenario import Scenario as Scenario
from .synthesis.design import Design as Design
from .synthesis.design import Status as Status
from .synthesis.evaluation import exact_cost as exact_cost
from .synthesis.evaluation import excess_cost as excess_cost
from .synthesis.solvers.cvxpy import CvxpySolver as CvxpySolver
from .synthesis.solvers.native import NativeSolver as NativeSolver
from .synthesis.steady_state import steady_state as steady_state
from .synthesis.synthesize import synthesize as synthesize
