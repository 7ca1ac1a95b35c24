from .advice import column_oddities as column_oddities
from .advice import suggest_options as suggest_options
from .columns import ColumnSurvey as ColumnSurvey
from .columns import survey_columns as survey_columns
