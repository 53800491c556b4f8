package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"os"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/fluxcd/pkg/git"
	"github.com/fluxcd/pkg/git/gogit"
	"github.com/fluxcd/pkg/git/repository"
	"github.com/fluxcd/pkg/git/signature"
)

func readSecret() (map[string][]byte, error) {
	var secret struct{ Data map[string][]byte }
	err := json.NewDecoder(os.Stdin).Decode(&secret)
	return secret.Data, err
}

// fluxClone clones the branch main with the Secret, and prints its commit.
func fluxClone(address, folder string) error {
	entries, err := readSecret()
	if err != nil {
		return err
	}
	parsed, err := url.Parse(address)
	if err != nil {
		return err
	}
	auth, err := git.NewAuthOptions(*parsed, entries)
	if err != nil {
		return err
	}
	client, err := gogit.NewClient(folder, auth)
	if err != nil {
		return err
	}
	config := repository.CloneConfig{CheckoutStrategy: repository.CheckoutStrategy{Branch: "main"}}
	commit, err := client.Clone(context.Background(), address, config)
	if err == nil {
		fmt.Println(commit.Hash)
	}
	return err
}

// fluxSign makes a repository with one commit, signed with the key in the entry that Flux reads.
func fluxSign(email, folder string) error {
	entries, err := readSecret()
	if err != nil {
		return err
	}
	keys, err := openpgp.ReadArmoredKeyRing(bytes.NewReader(entries["git.asc"]))
	if err != nil {
		return err
	}
	if len(keys) != 1 {
		return fmt.Errorf("git.asc holds %d keys, and Flux takes one", len(keys))
	}
	signer, err := signature.NewOpenPGPSigner(keys[0])
	if err != nil {
		return err
	}
	client, err := gogit.NewClient(folder, &git.AuthOptions{Transport: git.HTTPS})
	if err != nil {
		return err
	}
	if err := client.Init(context.Background(), "https://unused.invalid", "main"); err != nil {
		return err
	}
	commit := git.Commit{Author: git.Signature{Name: "Flux", Email: email}, Message: "Update an image"}
	files := map[string]io.Reader{"image.yaml": strings.NewReader("tag: new\n")}
	_, err = client.Commit(commit, repository.WithSigner(signer), repository.WithFiles(files))
	return err
}
