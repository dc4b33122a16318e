//! A worker's end of its mailbox.
//!
//! Commands are carried out in the order in which they came, until their producer has spent a
//! task's fuel in this turn. That producer's further commands are set aside in a queue of its own,
//! so that a flood delays nobody else's. The exceptions are in [`Producer::follows`].
//!
//! A *producer* is one worker, the backplane, all senders, or all other threads together. Its
//! *credit* is the number of bytes that it may have waiting in one mailbox. Carrying out a command
//! returns the credit that the command has used.

use super::admission::PendingRequest;
use super::application::Application;
use super::context::Context;
use super::schedule::Throttle;
use super::{answer, delivery, fuel};
use crate::CloseCode;
use crate::handshake::Response;
use crate::hub::audience::Audience;
use crate::hub::handler::Handler;
use crate::hub::shared::command::{Action, BroadcastAction, Command, Work};
use crate::hub::shared::mailbox::{Mailboxes, Producer, QueuedCommand};
use crate::hub::shared::share::{Loan, SHARE};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::AcqRel;
use std::sync::mpsc::Receiver;

pub struct Inbox {
    receiver: Receiver<QueuedCommand>,
    /// One queue for each producer, by its index.
    queues: Vec<ProducerQueue>,
    /// How many commands are set aside.
    set_aside: usize,
    /// How many commands were ever set aside, which numbers them in the order in which they came.
    next_number: u64,
    shutdown: Shutdown,
}

#[derive(Default)]
struct ProducerQueue {
    /// Each command with its number.
    set_aside: VecDeque<(u64, QueuedCommand)>,
    /// The fuel that this producer's commands have spent in this turn.
    spent: u64,
    /// This producer's commands have left bulk writes that are not done yet.
    in_bulk: bool,
    /// This producer's notifications have made handlers post more than the worker has credit for.
    /// Only outside threads are made to wait for that credit, as two workers could wait for each
    /// other.
    awaits_credit: bool,
    /// The whole share of each sender whose call has posted more than the worker has credit for.
    withheld: Vec<Loan>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shutdown {
    No,
    /// A shutdown was asked for, and waits behind the commands that are set aside. Calls are never
    /// refused, so it waits only for those with a lower number than this.
    Asked(u64),
    Begun,
}

impl Inbox {
    pub fn new(receiver: Receiver<QueuedCommand>, workers: usize) -> Self {
        let queues =
            (0..Producer::Worker(workers).index()).map(|_| ProducerQueue::default()).collect();
        Self { receiver, queues, set_aside: 0, next_number: 0, shutdown: Shutdown::No }
    }

    pub fn has_commands_set_aside(&self) -> bool {
        let is_due = |queue: &ProducerQueue| !queue.set_aside.is_empty() && !queue.awaits_credit;
        self.set_aside > 0 && (self.is_stopping() || self.queues.iter().any(is_due))
    }

    pub fn is_stopping(&self) -> bool {
        self.shutdown != Shutdown::No
    }

    /// Carries out the commands that are due, and says whether there were any. A call counts only
    /// if it has posted, as a seal does not stop calls.
    pub fn read<H: Handler>(
        &mut self,
        application: &mut Application<H>,
        context: &mut Context,
    ) -> bool {
        let connections = &context.connections;
        connections.shared().mailboxes.presence.finish_restores(connections.worker());
        let mut any = self.set_aside > 0;
        for index in 0..self.queues.len() {
            let queue = &mut self.queues[index];
            queue.spent = 0;
            if (queue.awaits_credit || !queue.withheld.is_empty())
                && (self.shutdown != Shutdown::No || !is_overdrawn(context))
            {
                (queue.awaits_credit, queue.withheld) = (false, Vec::new());
            }
            queue.in_bulk &= context.connections.has_bulk();
            while let Some(&(number, QueuedCommand { credit: Some((producer, _)), .. })) =
                self.queues[index].set_aside.front()
                && self.may_open(producer, number, context)
                && let Some((_, queued)) = self.queues[index].set_aside.pop_front()
            {
                self.set_aside -= 1;
                self.queues[index].open(queued, application, context);
            }
            let queue = &mut self.queues[index];
            if queue.set_aside.capacity() > 2 * queue.set_aside.len() {
                queue.set_aside.shrink_to(queue.set_aside.len() * 3 / 2);
            }
        }
        let mut wakers = Vec::new();
        // This loop ends, because a command that is set aside keeps its producer's credit, and
        // commands without credit are few.
        while let Ok(queued) = self.receiver.try_recv() {
            let is_call = matches!(queued.command, Command::Call(..));
            any |= !is_call;
            match (&queued.command, queued.credit) {
                (Command::Shutdown, _) => self.shutdown = Shutdown::Asked(self.next_number),
                (Command::Wake(id, waker), _) => {
                    let slot = context.connections.table().find(*id);
                    if let Some(slot) = slot.filter(|&slot| application.parts(slot).is_some()) {
                        let now = context.connections.now();
                        context.connections.set_timer(slot, waker.0, Some(now));
                    }
                    wakers.push(waker.1.clone());
                }
                (_, None) => ProducerQueue::default().open(queued, application, context),
                (_, Some((producer, _))) => {
                    let may_open = self.may_open(producer, self.next_number, context);
                    let queue = &mut self.queues[producer.index()];
                    if may_open && queue.set_aside.is_empty() {
                        queue.open(queued, application, context);
                        any |= Mailboxes::posted() > 0;
                    } else {
                        queue.set_aside.push_back((self.next_number, queued));
                        self.next_number += 1;
                        self.set_aside += 1;
                        any = true;
                    }
                }
            }
        }
        // The wakers may post again only now, so that none can keep the loop above going.
        wakers.into_iter().for_each(|is_pending| _ = is_pending.swap(false, AcqRel));
        let calls = &self.queues[Producer::Calls.index()];
        if let Shutdown::Asked(number) = self.shutdown
            && self.set_aside == calls.set_aside.len()
            && !calls.has_any_before(number)
        {
            self.shutdown = Shutdown::Begun;
            shut_down(context);
        }
        any
    }

    /// Whether the producer's next command, which has this number, may be carried out now.
    fn may_open(&self, producer: Producer, number: u64, context: &Context) -> bool {
        let queue = &self.queues[producer.index()];
        let ahead = &self.queues[producer.follows(self.queues.len())];
        // Calls are the replies of many connections, and get as much fuel as their reads.
        let allowed = if producer == Producer::Calls { fuel::KIND } else { fuel::TASK };
        queue.spent < allowed
            && !queue.awaits_credit
            && !(queue.in_bulk && context.connections.is_bulk_behind())
            && (self.set_aside == 0 || !ahead.iter().any(|it| it.has_any_before(number)))
    }
}

impl ProducerQueue {
    fn has_any_before(&self, number: u64) -> bool {
        self.set_aside.front().is_some_and(|&(first, _)| first < number)
    }

    /// Carries out one command as a task, and returns the command's credit to its producer.
    fn open<H: Handler>(
        &mut self,
        QueuedCommand { command, credit, loan }: QueuedCommand,
        application: &mut Application<H>,
        context: &mut Context,
    ) {
        let (before, may_join) = (context.connections.spent(), command.may_join());
        let served = match &command {
            Command::Answer(id, ..) | Command::Call(id, _) => context.connections.table().find(*id),
            Command::To(id, action) if matches!(action.0, Action::Notify(_)) => {
                context.connections.table().find(*id)
            }
            _ => None,
        };
        context.connections.begin_task(served);
        context.connections.spend(4 * fuel::EVENT);
        match (command, served) {
            (Command::To(id, action), _) => match (action.0, served) {
                (Action::Notify(value), Some(slot)) => {
                    context.connections.select(slot);
                    application.call(context, slot, |handler, peer, state| {
                        handler.notified(peer, state, value.into_inner())
                    });
                }
                (action, _) => context.apply(id, action),
            },
            (Command::ToAll(broadcast), _) => {
                context.apply_to_audience(&broadcast.audience(), &broadcast.content)
            }
            (Command::Answer(_, answer), Some(slot)) => {
                context.connections.select(slot);
                PendingRequest { application, context, slot }.answer(answer.0, answer.1);
            }
            (Command::Call(_, work), Some(slot)) => call(application, context, slot, work),
            (Command::Resume(id), _) => {
                if let Some(slot) = context.connections.table().find(id) {
                    context.connections.select(slot);
                    context.connections[slot].end_pause();
                }
            }
            (
                Command::Answer(..) | Command::Call(..) | Command::Wake(..) | Command::Shutdown,
                _,
            ) => {}
        }
        let connections = &mut context.connections;
        self.in_bulk |= connections.end_task(served);
        self.spent += connections.spent() - before;
        if may_join {
            connections.shared().mailboxes.presence.finish_join(connections.worker());
        }
        if let Some((producer, weight)) = credit {
            connections.shared().mailboxes.release(connections.worker(), producer, weight);
            self.awaits_credit =
                producer == Producer::Outside && Mailboxes::posted() > 0 && is_overdrawn(context);
        }
        if let (Some(mut loan), Some(slot)) = (loan, served)
            && Mailboxes::posted() > 0
            && context.connections.backpressure(slot).send_throttle() == Some(Throttle::Mailbox)
            && is_overdrawn(context)
        {
            loan.add(SHARE);
            self.withheld.push(loan);
        }
    }
}

/// Runs a sender's call. What it sends takes the same paths as the replies to one read.
fn call<H: Handler>(
    application: &mut Application<H>,
    context: &mut Context,
    slot: usize,
    work: Work,
) {
    // The write that follows at the end of the turn is paid for now, so that it bounds the turn.
    context.connections.spend(fuel::CALL);
    context.connections.open_fast_path(slot);
    context.connections.outbox_mut().set_last_reply(true);
    application.call(context, slot, |_, peer, _| work.into_inner()(peer));
    context.connections.outbox_mut().set_last_reply(false);
    context.connections.outbox_mut().close_fast_path();
}

/// Whether the worker is beyond its credit in some mailbox or with the backplane. A worker that is
/// will be woken when credit returns.
fn is_overdrawn(context: &Context) -> bool {
    context.connections.shared().is_overdrawn(context.connections.worker())
}

fn shut_down(context: &mut Context) {
    let reason = "the server is shutting down";
    context.connections.begin_task(None);
    let slots: Vec<_> = context.connections.table().slots().collect();
    slots.iter().for_each(|&slot| delivery::hurry(&mut context.connections, slot));
    context.apply_to_audience(
        &Audience::everyone(),
        &BroadcastAction::Close(CloseCode::GOING_AWAY, reason.into()),
    );
    let refusal = Response::text(503, reason);
    for slot in slots {
        answer::respond(&mut context.connections, slot, &refusal);
    }
    context.connections.end_task(None);
}
