from .entry_point import read as read
from .inputs import Input as Input
from .inputs import open_input as open_input
from .inputs import read_model_file as read_model_file
from .live_logs import LogFile as LogFile
from .live_logs import list_logs as list_logs
from .side_tables import column_numbers as column_numbers
from .side_tables import read_table as read_table
