//! Tests of the endpoint in virtual time. Those against Linux's SCTP are in `holdline-sctp-pair`.

mod bad_input;
mod script;
mod transfer;
