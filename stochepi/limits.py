"""Bounds on input, far above real use, so that a mistake is refused at once rather than hanging."""

MODEL_FILE_BYTES = 20_000_000
# Tables and graphs, once unpacked.
DATA_FILE_BYTES = 2_000_000_000
TABLE_CELLS = 200_000_000
EXPRESSION_LENGTH = 50_000
EXPRESSION_NESTING = 100
EXPONENT = 1_000
COMPARTMENTS = 2_000
TRANSITIONS = 10_000
PARAMETERS = 20_000
OUTPUTS = 2_000
STRATA = 8
LABELS = 1_000
# Once written out for every combination of labels.
COMPARTMENT_CELLS = 4_000
TRANSITION_CELLS = 20_000
PARAMETER_CELLS = 100_000
EVENTS = 1_000
EVENT_ROWS = 1_000_000
STOICHIOMETRY = 1_000_000
# Engines hold counts as doubles, which are whole numbers up to 9e15.
COUNT = 1e15
OUTPUT_TIMES = 10_000_000
BREAKPOINTS = 1_000_000
# Runs times people on a contact network, beyond which a result does not keep where each person ended.
CARRIED_PEOPLE = 2**27
# Values in a range typed on the command line.
RANGE = 1_000_000
# Rounds of events setting one another off at a single instant.
EVENT_CASCADE = 1_000
