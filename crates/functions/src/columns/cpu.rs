//! What the processor can do beyond the portable baseline that the binary is built for.

/// Runs `work` compiled for AVX2, if there is that. Only what is inlined into `work` gains, so mark it and
/// its loops `#[inline(always)]`. The baseline cannot even compare 64-bit numbers in a vector.
#[inline(always)]
pub fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        #[expect(unsafe_code, reason = "there is no safe way to choose instructions at run time")]
        // SAFETY: the processor has AVX2, as was just checked.
        return unsafe { with_avx2(work) };
    }
    work()
}

/// Starts to load a value, so that the cache misses of many lookups in a big table overlap.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    #[expect(unsafe_code, reason = "a plain load would hold up the instructions behind it")]
    // SAFETY: every x86-64 processor has the instruction, and it neither faults nor changes memory.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(
            std::ptr::from_ref(value).cast(),
        );
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

/// Visits the filled slots of a hash table. A test of each would be a branch that the processor cannot predict.
#[inline(always)]
pub fn each_nonzero<T: Copy + Default + PartialEq>(slots: &[T], mut visit: impl FnMut(T)) {
    const CHUNK: usize = 64;
    let mut filled = [T::default(); CHUNK];
    for chunk in slots.chunks(CHUNK) {
        let mut count = 0;
        for slot in chunk {
            filled[count % CHUNK] = *slot;
            count += usize::from(*slot != T::default());
        }
        filled[..count].iter().copied().for_each(&mut visit);
    }
}
