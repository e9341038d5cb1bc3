"""Books of policy terms and claim movements, written for a test."""

from insurance_assets.simulate import history
from tests.support import write_book

TERMS = {"id": "policy_id", "start": "inception", "end": "expiry"}
MOVEMENTS = {"id": "policy_id", "claim": "claim_id", "amount": "paid"}
DATES = {"occurred": "loss_date", "date": "reported", "booked": "paid_on"}
BASES = {"channel": "broker", "region": "town", "driver": "adult"}
LIABILITY = history.PERILS["liability"]


def liability(policies, seed=0, truth=LIABILITY):
    return history.simulate_history(policies, seed, {"liability": truth})


def history_book(folder, terms, movements, /, **sections):
    """Developed and trended, with no hold-out. A section given replaces the usual one."""
    usual = {
        "quotes": TERMS,
        "claims": MOVEMENTS | DATES,
        "factors": {name: {"kind": "categorical", "base": base} for name, base in BASES.items()},
        "development": {"as_at": history.AS_AT},
        "trend": {"to": history.PRICED_FOR},
    }
    models = {"holdout": 0, **sections.pop("models", {})}
    return write_book(folder, terms, movements, **usual | sections, models=models)
