from .errors import InputError as InputError
from .runs import open_run as open_run
