//! The source of a client's masking keys and handshake nonces.

use alloc::sync::Arc;

type Source = dyn Fn(&mut [u8]) + Send + Sync;

/// The injected source, or else the default one.
#[derive(Clone, Default)]
pub(crate) struct Entropy(Option<Arc<Source>>);

impl Entropy {
    pub fn new(source: impl Fn(&mut [u8]) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(source)))
    }

    /// No client is made without this, so `next` always has a source.
    pub fn is_available(&self) -> bool {
        cfg!(feature = "std") || self.0.is_some()
    }

    #[inline]
    pub fn next(&self) -> [u8; 4] {
        let mut bytes = [0; 4];
        match &self.0 {
            Some(source) => source(&mut bytes),
            #[cfg(feature = "std")]
            None => bytes = system::next().to_ne_bytes(),
            #[cfg(not(feature = "std"))]
            None => unreachable!("a client was made without a source of entropy"),
        }
        bytes
    }
}

impl core::fmt::Debug for Entropy {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str(if self.0.is_some() { "injected" } else { "default" })
    }
}

/// RFC 6455 section 10.3 wants keys that cannot be predicted. A system call for each frame would
/// cost more than the rest of sending it, so each thread stretches one seed with ChaCha.
#[cfg(feature = "std")]
pub(crate) mod system {
    use chacha20::ChaCha12Rng;
    use chacha20::rand_core::{Rng, SeedableRng};
    use std::cell::RefCell;

    std::thread_local! {
        static GENERATOR: RefCell<ChaCha12Rng> = RefCell::new(seeded());
    }

    fn seeded() -> ChaCha12Rng {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).expect("the operating system has no source of randomness");
        ChaCha12Rng::from_seed(seed)
    }

    #[inline]
    pub fn next() -> u32 {
        let next = GENERATOR.try_with(|generator| generator.borrow_mut().next_u32());
        next.unwrap_or_else(|_| seeded().next_u32())
    }
}
