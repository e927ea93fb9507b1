"""Sorts a trial that was not recovered into the thesis's classes of catastrophe.

The rules read only the trial's story, so in a burst they name the likeliest class. Classes 1 and 2,
the processor's own registers and flip-flops, cannot be injected: `estimate` adds them as its floor.
"""

CLASSES = {
    0: "-  a value with a single copy was hit",
    3: "3  a control variable was hit, and stayed reasonable",
    4: "4  a jump got past the sequence checks, if any",
    5: "5  an action that is not idempotent was left in doubt",
    6: "6  a sequence check and a reasonableness check both failed",
    7: "7  two copies of a critical variable were hit",
    8: "8  no right result won among the runs",
    9: "9  both temporary copies of a result were hit",
    10: "10 a jump came with another upset",
}
_CONTROL_VARIABLES = ("cycles", "_", "dropped", "scc", "section", "code")


def classify(trial, answer=None):
    return CLASSES[_number(trial, answer)]


def _number(trial, answer):
    told = " ".join(event.text for event in trial.events)
    variables = [upset.variable or "" for upset in trial.upsets]
    if "in_doubt" in told and "case=5" in told:
        return 5
    if "case=4" in told or "case=7" in told:
        return 6
    if "[critical]: gave_up" in told or "gave_up (copies" in told:
        return 7
    if trial.kind == "sequence":
        return 4 if len(trial.upsets) == 1 or "[block]" not in told else 10
    if "gave_up (error=" in told and "[block]" in told:
        return 9 if "case=6" in told.rpartition("[block]")[2] else 8
    if all(map(_is_control, variables, trial.upsets)) or "cycles" in variables:
        return 3
    if sum("._copies" in name or ".held" in name for name in variables) > 1:
        return 7
    is_redundant = "[block]" in told or (type(answer) is tuple and hasattr(answer[0], "loop"))
    return 8 if is_redundant and len(variables) > 1 else 0


def _is_control(variable, upset):
    parts = variable.replace("[", ".").split(".")
    is_state = "state" in parts or "values" in parts
    in_guard = upset.file.startswith("ftguard/") and upset.owner == upset.function
    return not is_state and (in_guard or any(part in _CONTROL_VARIABLES for part in parts))
