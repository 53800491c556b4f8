// Command control-plane runs a real Kubernetes control plane on loopback, in one process:
// etcd, kube-apiserver, and the controllers that deletion and RBAC depend on. It has no nodes.
//
//	control-plane DIR [IP]
//
// With an IP it is ready for a node: it listens there, where pods can reach it, and also runs the
// controllers that Deployments and Services depend on.
//
// DIR must be new, empty, or left by an earlier run, whose data, address and credentials then carry
// over as in a restart. DIR/kubeconfig (an administrator) appears once the API server is ready, and
// DIR/audit.log records everyone else's requests. The program runs until it is signalled or, if its
// standard input is a pipe, until that closes, so that it cannot outlive the test that started it.
package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"net"
	"net/url"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"go.etcd.io/etcd/server/v3/embed"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/discovery"
	"k8s.io/client-go/tools/clientcmd"
	clientapi "k8s.io/client-go/tools/clientcmd/api"
	"k8s.io/client-go/util/keyutil"
	logs "k8s.io/component-base/logs/api/v1"
	apiserver "k8s.io/kubernetes/cmd/kube-apiserver/app"
	controllers "k8s.io/kubernetes/cmd/kube-controller-manager/app"
)

const loopback = "127.0.0.1"

func main() {
	if len(os.Args) != 2 && len(os.Args) != 3 {
		log.Fatal("usage: control-plane DIR [IP]")
	}
	ip := loopback
	if len(os.Args) == 3 {
		ip = os.Args[2]
	}
	dir := must(filepath.Abs(os.Args[1]))
	check(os.MkdirAll(dir, 0o700))
	if _, err := os.Stat(filepath.Join(dir, "address")); err != nil && len(must(os.ReadDir(dir))) > 0 {
		log.Fatalf("%s is not empty", dir)
	}
	check(os.RemoveAll(filepath.Join(dir, "kubeconfig")))
	go exitWithParent()
	go exitOnSignal()

	// Both commands set up logging, which is process-wide.
	logs.ReapplyHandling = logs.ReapplyHandlingIgnoreUnchanged
	admin := startAPIServer(dir, ip, startEtcd(dir))
	startControllers(dir, ip, admin)
	check(os.Link(admin, filepath.Join(dir, "kubeconfig")))
	select {}
}

func exitWithParent() {
	if info, err := os.Stdin.Stat(); err == nil && info.Mode()&os.ModeNamedPipe != 0 {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(0)
	}
}

// exitOnSignal cuts short the API server's own shutdown, which waits a minute for open watches.
func exitOnSignal() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	<-signals
	os.Exit(0)
}

func startEtcd(dir string) string {
	client, peer := url.URL{Scheme: "http", Host: freeAddress(loopback)}, url.URL{Scheme: "http", Host: freeAddress(loopback)}
	config := embed.NewConfig()
	config.Dir = filepath.Join(dir, "etcd")
	config.ListenClientUrls, config.AdvertiseClientUrls = []url.URL{client}, []url.URL{client}
	config.ListenPeerUrls, config.AdvertisePeerUrls = []url.URL{peer}, []url.URL{peer}
	config.InitialCluster = config.InitialClusterFromName(config.Name)
	config.UnsafeNoFsync = true
	config.LogLevel = "error"
	<-must(embed.StartEtcd(config)).Server.ReadyNotify()
	return client.String()
}

// startAPIServer returns the path of an administrator's kubeconfig, once the server is ready.
func startAPIServer(dir, ip, etcd string) string {
	address := string(keep(dir, "address", []byte(freeAddress(ip))))
	token := string(keep(dir, "token", []byte(rand.Text())))
	host, port, _ := net.SplitHostPort(address)
	signingKey := filepath.Join(dir, "service-account.key")
	keep(dir, filepath.Base(signingKey),
		must(keyutil.MarshalPrivateKeyToPEM(must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)))))
	policy := "apiVersion: audit.k8s.io/v1\nkind: Policy\nomitStages: [RequestReceived]\n" +
		"rules: [{level: None, userGroups: [system:masters]}, {level: Metadata}]\n"
	// The Service named kubernetes may not lead to a loopback address.
	endpoints := "lease"
	if ip == loopback {
		endpoints = "none"
	}

	command := apiserver.NewAPIServerCommand()
	command.SetArgs([]string{
		"--etcd-servers=" + etcd,
		"--bind-address=" + host,
		"--advertise-address=" + host,
		"--secure-port=" + port,
		"--cert-dir=" + dir,
		"--endpoint-reconciler-type=" + endpoints,
		"--service-cluster-ip-range=10.96.0.0/24",
		"--kubelet-preferred-address-types=InternalIP",
		"--authorization-mode=RBAC",
		"--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
		"--token-auth-file=" + write(dir, "tokens.csv", fmt.Appendf(nil, "%s,admin,admin,system:masters\n", token)),
		"--service-account-issuer=https://" + address,
		"--service-account-key-file=" + signingKey,
		"--service-account-signing-key-file=" + signingKey,
		"--audit-policy-file=" + write(dir, "audit-policy.yaml", []byte(policy)),
		"--audit-log-path=" + filepath.Join(dir, "audit.log"),
		"--audit-log-maxsize=10000",
	})
	go func() { check(command.Execute()) }()

	path := filepath.Join(dir, "admin.conf")
	check(clientcmd.WriteToFile(clientapi.Config{
		Clusters: map[string]*clientapi.Cluster{"local": {
			Server: "https://" + address, CertificateAuthority: filepath.Join(dir, "apiserver.crt")}},
		AuthInfos:      map[string]*clientapi.AuthInfo{"admin": {Token: token}},
		Contexts:       map[string]*clientapi.Context{"local": {Cluster: "local", AuthInfo: "admin"}},
		CurrentContext: "local",
	}, path))
	check(wait.PollUntilContextTimeout(context.Background(), 100*time.Millisecond, 2*time.Minute, true,
		func(ctx context.Context) (bool, error) { return isReady(ctx, path), nil }))
	return path
}

func isReady(ctx context.Context, kubeconfig string) bool {
	config, err := clientcmd.BuildConfigFromFlags("", kubeconfig)
	if err != nil {
		return false
	}
	client, err := discovery.NewDiscoveryClientForConfig(config)
	return err == nil && client.RESTClient().Get().AbsPath("/readyz").Do(ctx).Error() == nil
}

func startControllers(dir, ip, kubeconfig string) {
	names := "namespace,garbagecollector,serviceaccount,clusterrole-aggregation"
	if ip != loopback {
		names += ",deployment,replicaset,endpointslice,nodelifecycle,root-ca-cert-publisher"
	}
	command := controllers.NewControllerManagerCommand()
	command.SetArgs([]string{
		"--kubeconfig=" + kubeconfig,
		"--controllers=" + names,
		"--root-ca-file=" + filepath.Join(dir, "apiserver.crt"),
		"--leader-elect=false",
		"--secure-port=0",
		"--kube-api-qps=500",
		"--kube-api-burst=1000",
	})
	go func() { check(command.Execute()) }()
}

func freeAddress(ip string) string {
	listener := must(net.Listen("tcp", net.JoinHostPort(ip, "0")))
	defer listener.Close()
	return listener.Addr().String()
}

// keep returns what an earlier run stored under name, or else stores content and returns that.
func keep(dir, name string, content []byte) []byte {
	if earlier, err := os.ReadFile(filepath.Join(dir, name)); err == nil {
		return earlier
	}
	write(dir, name, content)
	return content
}

func write(dir, name string, content []byte) string {
	path := filepath.Join(dir, name)
	check(os.WriteFile(path, content, 0o600))
	return path
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
