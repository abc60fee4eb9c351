//! Tests of the production `Node`, either in the simulator or with frames passed by the test
//! itself. A test that runs several seeds prints the one that failed.

mod broadcast;
mod chaos;
mod forks;
mod manual;
mod misbehaviour;
mod model_checks;
mod neighbours;
mod sim;
mod starvation;
mod storage;
mod work;
