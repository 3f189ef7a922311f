//! The config file: what it means, what is said when it is wrong, and the commands around it.

mod cache;
mod commands;
mod converter;
mod edits;
mod encodings;
mod keys;
mod manual;
mod meaning;
mod messages;
mod pauses;
mod plausibility;
mod profiles;
mod standby;
mod support;
mod syntax;
