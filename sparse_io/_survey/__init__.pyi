from .advice import column_oddities as column_oddities
from .advice import suggest_options as suggest_options
from .columns import ColumnSurvey as ColumnSurvey
from .columns import survey_columns as survey_columns
from .unnamed import are_clock_times as are_clock_times
from .unnamed import are_contact_times as are_contact_times
from .unnamed import mostly_rise as mostly_rise
