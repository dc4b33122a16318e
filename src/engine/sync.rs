//! `Arc`, also on targets such as thumbv6m, where `alloc` has none for lack of compare-and-swap.

#[cfg(target_has_atomic = "ptr")]
pub(crate) use alloc::sync::Arc;
#[cfg(not(target_has_atomic = "ptr"))]
pub(crate) use portable_atomic_util::Arc;
