/* Moves money between two accounts that lie in different pages of an atomic object. Whenever it is
 * killed or loses power, the two still add up to zero. It links nothing of nvheap's.
 *
 *     nvheap create --atomic mnt/accounts 8K
 *     atomic_transfer mnt/accounts 25
 */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>

struct account {
    _Alignas(4096) int64_t balance;
};

int main(int argc, char **argv)
{
    const size_t size = 2 * sizeof(struct account);
    struct stat status;
    int fd = argc == 3 ? open(argv[1], O_RDWR) : -1;
    if (argc == 3 && fd < 0)
        perror(argv[1]);
    if (fd < 0 || fstat(fd, &status) || (size_t)status.st_size < size) {
        fputs("usage: atomic_transfer FILE AMOUNT, with a file of at least 8K\n", stderr);
        return 2;
    }
    struct account *accounts = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (accounts == MAP_FAILED) {
        perror("mmap");
        return 1;
    }

    int64_t amount = strtoll(argv[2], NULL, 10);
    accounts[0].balance -= amount;
    accounts[1].balance += amount;
    if (msync(accounts, size, MS_SYNC)) { /* the commit: always of the whole mapping */
        perror("msync");
        return 1;
    }
    printf("%" PRId64 " %" PRId64 "\n", accounts[0].balance, accounts[1].balance);
    return 0;
}
