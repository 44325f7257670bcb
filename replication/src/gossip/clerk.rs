//! The thread on which a database's merges run. One may scan a table, and the cluster's own thread must go on
//! answering its peers meanwhile.

use futures::future::{BoxFuture, Either, select};
use futures::{FutureExt, StreamExt};
use quire_storage::{Env, Error, Result};
use tokio::sync::oneshot;

/// The thread ends when this is dropped.
pub struct Clerk(futures::channel::mpsc::UnboundedSender<BoxFuture<'static, ()>>);

impl Clerk {
    pub fn start(env: &Env) -> Result<Self> {
        let (jobs, queue) = futures::channel::mpsc::unbounded();
        let work = queue.for_each_concurrent(None, |job| job).boxed();
        env.tasks.spawn("merge", work).map_err(|error| Error::io("start the task", "merge", &error))?;
        Ok(Self(jobs))
    }

    /// If the caller stops waiting, `work` is dropped the next time that it waits.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (mut sender, outcome) = oneshot::channel();
        let job = async move {
            let output = match select(std::pin::pin!(sender.closed()), std::pin::pin!(work)).await {
                Either::Left(_) => return,
                Either::Right((output, _)) => output,
            };
            // Nobody is left to tell if the caller has just gone.
            let _ = sender.send(output);
        };
        self.0.unbounded_send(job.boxed()).map_err(|_| Error::Closed)?;
        outcome.await.unwrap_or(Err(Error::Closed))
    }
}
