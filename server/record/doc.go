// Package record holds the messages that servers store and clients never see.
package record
