"""Any model as a task for SCIP, and the cross-examination of its answer."""
