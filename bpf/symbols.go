package bpf

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
)

type symbol struct {
	address uint64
	name    string
}

// symbols holds the kernel's functions, by address.
type symbols []symbol

// checkSymbols is quick, so that no trace runs in vain.
func checkSymbols() error {
	start := make([]byte, 64<<10)
	file, err := os.Open("/proc/kallsyms")
	if err != nil {
		return &MissingError{"the kernel's symbols in /proc/kallsyms", "boot a kernel that has CONFIG_KALLSYMS"}
	}
	defer func() { _ = file.Close() }()
	size, _ := io.ReadFull(file, start)
	if len(parseSymbols(string(start[:size]))) == 0 {
		return &MissingError{"the addresses in /proc/kallsyms", "run it with CAP_SYSLOG, and with kernel.kptr_restrict below 2"}
	}
	return nil
}

func readSymbols() (symbols, error) {
	text, err := os.ReadFile("/proc/kallsyms")
	return parseSymbols(string(text)), err
}

func parseSymbols(text string) (all symbols) {
	for line := range strings.Lines(text) {
		digits, rest, _ := strings.Cut(line, " ")
		kind, name, _ := strings.Cut(strings.TrimSpace(rest), " ")
		name, _, _ = strings.Cut(name, "\t") // before its module's
		if address, err := strconv.ParseUint(digits, 16, 64); err == nil && address != 0 && name != "" && strings.ContainsAny(kind, "tTwW") {
			all = append(all, symbol{address, name})
		}
	}
	slices.SortStableFunc(all, func(a, b symbol) int { return cmp.Compare(a.address, b.address) })
	return all
}

// caller names the function that holds the call before a return address, without the compiler's suffixes.
func (all symbols) caller(address uint64) string {
	after, _ := slices.BinarySearchFunc(all, address, func(s symbol, address uint64) int { return cmp.Compare(s.address, address) })
	if after == 0 {
		return fmt.Sprintf("%#x", address)
	}
	name, _, _ := strings.Cut(all[after-1].name, ".")
	return name
}
