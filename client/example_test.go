package client_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"

	"github.com/plaitfs/plait/client"
)

// This runs beside the cluster that `make up` starts.
func Example() {
	ctx := context.Background()
	c, err := client.Connect(ctx, client.Config{File: ".plait/plait.toml"})
	if err != nil {
		log.Fatal(err)
	}
	file, err := c.Create(ctx, "/greeting")
	if err != nil {
		log.Fatal(err)
	}
	_, err = fmt.Fprintln(file, "hello")
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		log.Fatal(err)
	}
	text, err := fs.ReadFile(c.FS(ctx), "greeting")
	if err := errors.Join(err, c.Close(ctx)); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s", text)
}
