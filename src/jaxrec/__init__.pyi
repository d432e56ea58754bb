from .errors import AssumptionError as AssumptionError
from .errors import ConvergenceError as ConvergenceError
from .errors import InputError as InputError
from .errors import JaxrecError as JaxrecError
from .errors import JaxrecWarning as JaxrecWarning
from .errors import TooLargeError as TooLargeError
from .linalg.lyapunov import lyapunov as lyapunov
from .linalg.riccati import riccati as riccati

__version__: str
