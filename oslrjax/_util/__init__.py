"""What every layer uses and none owns: errors, checks of input, tables and safe writing."""

from .atomic import (
    PathLike,
    check_output,
    protect_input,
    remove_partial_files,
    separate_run,
    write_atomically,
)
from .checks import (
    R_MISSING,
    as_column,
    as_times,
    check_choice,
    check_count,
    check_flag,
    check_number,
    refuse_r_class,
    refuse_rows,
)
from .codes import find_unknown_codes, flag_coded_times
from .date_text import (
    DATE_ORDERS,
    DateReadings,
    find_unconverted_dates,
    is_date,
    parse_date_column,
    parse_unambiguous_date,
)
from .display import (
    LINE_WIDTH,
    Displayed,
    Table,
    format_cell,
    format_count,
    format_estimate,
    format_number,
    format_pvalue,
    make_printable,
    spell_for_console,
    state_pvalue,
    tabulate_result,
)
from .errors import (
    ConvergenceError,
    DeclarationError,
    FlagSpelling,
    InputError,
    OslrWarning,
    by_interface,
    option,
    option_name,
    options_as_flags,
    refuse_options,
    suppress_warnings,
    warn,
    warnings_to,
)
from .file_kinds import PLOT_CREATOR
from .notes import Confirm, Note, caveat, confirmed_kinds, refusal_text, require_confirmation
from .rows import (
    TIME_COLUMN_KEY,
    VALUE_CODES_KEY,
    RowSource,
    align_to_times,
    check_row_order,
    describe_rows,
    describe_rows_anonymously,
    is_from_file,
    mark_as_from_file,
    match_rows,
)
