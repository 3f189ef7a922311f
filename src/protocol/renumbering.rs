//! Giving the devices on one port numbers for the whole plant, in place of their own.
//!
//! Only a device's address changes: the destination of a frame that goes to it, and the source of one
//! that comes from it. Whatever else a payload says of addresses stays as it is.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::{Addressee, Effect, Frame, Request};
use crate::wire::{Address, Family};

/// Where a family's payloads name a device.
pub trait Addressing: Sync {
    /// Puts `address` in as the destination of a request.
    fn set_destination(&self, payload: &mut [u8], address: Address);

    /// Puts `address` in as the source of a frame that names one.
    fn set_source(&self, payload: &mut [u8], address: Address);
}

/// A port's `renumber`. Each device has one number in the plant, and each such number one device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Renumbering {
    own_by_plant: BTreeMap<Address, Address>,
    plant_by_own: BTreeMap<Address, Address>,
}

impl Renumbering {
    /// Neither number may have been added on its side before.
    pub(crate) fn add(&mut self, plant: Address, own: Address) {
        self.own_by_plant.insert(plant, own);
        self.plant_by_own.insert(own, plant);
    }

    pub fn is_empty(&self) -> bool {
        self.own_by_plant.is_empty()
    }

    /// Each number in the plant, with the device's own.
    pub fn pairs(&self) -> impl Iterator<Item = (Address, Address)> {
        self.own_by_plant.iter().map(|(&plant, &own)| (plant, own))
    }

    /// The own number of the device that the plant calls `plant`, if that is renumbered.
    pub fn own(&self, plant: Address) -> Option<Address> {
        self.own_by_plant.get(&plant).copied()
    }

    /// What the plant calls the device with the number `own`, if that is renumbered.
    pub fn plant(&self, own: Address) -> Option<Address> {
        self.plant_by_own.get(&own).copied()
    }

    /// Whether a request for `station` would reach a device that has another number in the plant.
    pub(crate) fn hides(&self, station: Address) -> bool {
        self.own(station).is_none() && self.plant(station).is_some()
    }

    /// `request` as it goes to its device.
    pub(crate) fn outward<'a>(&self, family: Family, request: &'a Request) -> Cow<'a, Request> {
        match request.to.station().and_then(|station| self.own(station)) {
            Some(own) => Cow::Owned(addressed_to(family, request.clone(), own)),
            None => Cow::Borrowed(request),
        }
    }

    /// A frame that was heard on the port, in the plant's numbers. It is `None` for a device whose own number
    /// the plant has given to another, since its frames would pass for that one's.
    pub(crate) fn inward(&self, family: Family, frame: Frame) -> Option<Frame> {
        let Some(addressing) = family.rules().addressing().filter(|_| !self.is_empty()) else { return Some(frame) };
        let in_plant = |own| self.plant(own).or(self.own(own).is_none().then_some(own));
        match frame {
            Frame::Reply(mut reply) => {
                if let Some(own) = family.polled().and_then(|rules| rules.replier(&reply)) {
                    addressing.set_source(&mut reply, in_plant(own)?);
                }
                Some(Frame::Reply(reply))
            }
            Frame::Request(mut request) => {
                if let Some(own) = request.from {
                    request.from = Some(in_plant(own)?);
                    addressing.set_source(&mut request.payload, in_plant(own)?);
                }
                // A master on the port's own line goes on using the device's own number.
                Some(Frame::Request(match request.to.station().filter(|_| request.effect != Effect::Report) {
                    Some(own) => addressed_to(family, request, in_plant(own)?),
                    None => request,
                }))
            }
        }
    }
}

fn addressed_to(family: Family, mut request: Request, address: Address) -> Request {
    if let Some(addressing) = family.rules().addressing() {
        addressing.set_destination(&mut request.payload, address);
        request.to = Addressee::Station(address);
    }
    request
}

/// Writes `field` over the bytes from `at`, if `payload` has them all.
pub(super) fn overwrite(payload: &mut [u8], at: usize, field: &[u8]) {
    if let Some(place) = payload.get_mut(at..at + field.len()) {
        place.copy_from_slice(field);
    }
}
