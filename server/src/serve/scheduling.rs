//! Asks the kernel not to interrupt one thread because another has been woken.
//!
//! By default each reply, flush and message hands the processor to whoever it wakes, who finds one piece of work and
//! sleeps again. As batch threads, ours finish what is in hand, and wake to several pieces at once. Their share of
//! the processors is the same, and where one is idle a woken thread still starts at once.

/// It holds for the threads that are started later. A policy that the operator has chosen stays.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the standard library has no way to set a policy")]
pub fn favour_throughput() {
    // SAFETY: The parameters are plain integers, for which zeros are valid, and they are only read during the call.
    // A refusal leaves the policy as it was, which is merely slower.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub fn favour_throughput() {}
