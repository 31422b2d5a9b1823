// Package rpc carries control requests over mutual TLS, and admits strands on the same port.
//
// A Conn is one connection, and its calls fail when it breaks. A Link redials and sends its calls again
// until their context ends, so a request sent over one must be safe to repeat.
//
// Leaders finds each shard's leader among the metadata servers. A leader's handlers are a tenant of its port: see Server.Let.
package rpc
