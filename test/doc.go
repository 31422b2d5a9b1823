// Package test holds the end-to-end tests: real processes and real mounts, made by bin/plait.
//
// The same tests run through FUSE on the host, and through the module in a guest of vagrant/run. They
// run one at a time, in mount, process and network namespaces of their own, so they leave nothing
// behind and reach nothing else. docs/testing.md says how to run them.
package test
