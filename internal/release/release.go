// Package release says which Plait this is.
package release

import "runtime/debug"

// Number is the version of the packages and of the module's source in them.
const Number = "0.1.0"

// Version returns the number, and the commit if the build knows it.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return Number + "+" + setting.Value[:min(len(setting.Value), 8)]
			}
		}
	}
	return Number
}
