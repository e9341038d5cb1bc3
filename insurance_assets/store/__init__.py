"""Write-once files, the manifests and run records that name them, and their audit."""

from insurance_assets.store.files import ErasedError
from insurance_assets.store.records import Approval, CheckResult, Manifest, Start
from insurance_assets.store.runs import Run, Store

__all__ = ["Approval", "CheckResult", "ErasedError", "Manifest", "Run", "Start", "Store"]
