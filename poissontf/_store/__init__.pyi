from .checkpoints import Checkpoint as Checkpoint
from .checkpoints import FitIdentity as FitIdentity
from .checkpoints import options_on_file as options_on_file
from .model_file import from_bytes as from_bytes
from .model_file import load_model as load_model
from .model_file import save_model as save_model
from .model_file import to_bytes as to_bytes
