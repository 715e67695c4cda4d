//! BM-SC and gateway control.
