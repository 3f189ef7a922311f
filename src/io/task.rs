//! Work beside the event loop.

use std::pin::Pin;

use tokio::task::spawn_blocking;

/// A future that a driver keeps and polls itself.
pub type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Starts `work` on a thread that may block. It runs to its end also if the future is dropped.
pub fn blocking<T, F>(work: F) -> impl Future<Output = T> + Send + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> T + Send + 'static,
{
    let thread = spawn_blocking(work);
    async {
        match thread.await.map_err(|error| error.try_into_panic()) {
            Ok(result) => result,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and this task with it.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}
