//! Work beside the event loop.
//!
//! tokio compiles its task machinery anew for each type of task, and most of the binary is resident.
//! So every task is given one of two types here.

use std::pin::Pin;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;

pub type Job<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// `task` in the type that a `JoinSet` should be given.
pub fn job(task: impl Future + Send + 'static) -> Job<()> {
    Box::pin(async { drop(task.await) })
}

pub fn spawn(task: impl Future + Send + 'static) -> JoinHandle<()> {
    tokio::spawn(job(task))
}

/// Starts `work` on a thread that may block. It runs to its end also if the future is dropped.
pub fn blocking<T, F>(work: F) -> impl Future<Output = T> + Send + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> T + Send + 'static,
{
    let (done, result) = oneshot::channel();
    let thread = detach(move || drop(done.send(work())));
    async {
        match (thread.await, result.await) {
            (_, Ok(result)) => result,
            (Err(error), _) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and this task with it.
            _ => std::future::pending().await,
        }
    }
}

/// The same for work without a result.
pub fn detach(work: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    tokio::task::spawn_blocking(Box::new(work) as Box<dyn FnOnce() + Send>)
}
