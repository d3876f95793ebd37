/* Makes the kernel answer a request for its UDP sockets as one without udp_diag does, by asking for a
 * protocol that it has no module for. */
#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/in.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

ssize_t writev(int descriptor, const struct iovec *parts, int count) {
    if (count == 2 && parts[0].iov_len == sizeof(struct nlmsghdr)) {
        const struct nlmsghdr *header = parts[0].iov_base;
        struct inet_diag_req_v2 *request = parts[1].iov_base;
        if (header->nlmsg_type == SOCK_DIAG_BY_FAMILY && parts[1].iov_len >= sizeof *request &&
            request->sdiag_protocol == IPPROTO_UDP) {
            request->sdiag_protocol = IPPROTO_EGP;
            syscall(SYS_write, STDOUT_FILENO, "{\"udp_diag\": false}\n", 20);
        }
    }
    return syscall(SYS_writev, descriptor, parts, count);
}
