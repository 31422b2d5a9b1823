// Package pb holds the protobuf messages of the control protocol. Run `make generate` after changing one.
package pb
