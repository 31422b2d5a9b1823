// Package abi is the daemon's end of /dev/plait: the structs of kmod/uapi/plait.h, their encoding,
// and the device's ioctls. The header says what each field means, and a test holds the two to one
// layout.
package abi
