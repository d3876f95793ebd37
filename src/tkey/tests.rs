//! Known answers, computed with Python's cryptography package. Whole exchanges are in `tests/`.

use aws_lc_rs::agreement::PrivateKey;
use data_encoding::HEXLOWER;
use proptest::prelude::*;

use super::*;
use crate::key::{PublicKey, Secret};
use crate::testing::{name, seeded};

fn hex(text: &str) -> Vec<u8> {
    HEXLOWER.decode(text.as_bytes()).unwrap()
}

fn public(rdata: &str) -> PublicKey {
    PublicKey::from_rdata(Name::root(), &hex(rdata)).unwrap()
}

fn nonces() -> [Vec<u8>; 2] {
    [hex("9053dff6282e80609297508594e7c07d"), hex("56f6533ba7eccdd8593d007aa4c8e65e")]
}

#[test]
fn ecdh_known_answers() {
    for [algorithm, private, ours, theirs, secret] in [
        [
            "hmac-sha256",
            "006bb848ea565e6fea8f623625fd5099cae4873f28ff3da13f4330de2b29ec62",
            "0200030d2b9199d159280b3a135c19c3bfae7f88c33a788485f40802499863cbd2353080ac497843\
             b84fbb4add3c12a851581df57e3d77a101e87bddda8300b459561114",
            "0200030d3838ce2f6cedad0ae16809b8215aa16a9c3f2020729588c94011e0c08c7478940c1298ec\
             6a304fb783313606c687b2e959811ffcc2b90cffeb13801fe3410fda",
            "5e408c9a730e7e3aaf4fcb1efd7b49179bfeef9d8d3e9e27c53ae615aa764260",
        ],
        [
            "hmac-sha512",
            "00ac5b0070784eaa38510deab33fb09ad05ccac7a932cf472b74486c87ba4f66",
            "0200030d9e9191496a0321144d96352dbddc04ee23a293bf89723dbe118765c7a2d072759c629148\
             46215e113302f1bc88cb06fdef02aa2eba5a95c0d7ac156742c1e614",
            "0200030dbfe91664512ebdec3c312ea60af632b8abd7a39efda9a2d9e64c0ca1b8922a45dc4f3213\
             f37ce62c19871e66872f8b4e19d699504e7050316bc9693fcc102039",
            "2abcfb34bfb31517c5214f776bc74139de5947dfb6cf8da658412f1f9bfa302c28cfdd9b58e5a432\
             a3f41bce7e3b34f001056eb857a8a84b64e28ee763e2c5e7",
        ],
        [
            "hmac-sha384",
            "000ce4c155f772f1548a681aec6500a6731209abad0dab6cf09a5762d76c87cf8571c4b6463580cd\
             ac948ec6ef946c89",
            "0200030e7bd228f7cd5f9fe2c6e010ef3138e6a6f66ee4417498986e0e34a34ed985143b2b602a6a\
             8ac927e17b2c4fbec0b22aa3d33e119e228dd7fb76c114857a6ce4defdb1c4b94ce3134a2f92e812\
             7ab9736146d2a00d1e1a082d9c5fbddf775889e9",
            "0200030e4e09793a33c0ab93011f4e8848467dea1817fd15ef5e8ad0efb6ac5b7f3f4a26e70bdcf3\
             5fa11be2f6ee116562840bc69943ba2505663fbdb787f330bc54d23a21adf94abed6adeb0c92f37e\
             9d23c90c229b0a748c522a53fad6ec52b97453ea",
            "9fb808dc4b2ec643f062246af8e94bb6bcd2c390821a65c236ed44486d20b91842265a9bea6e5f82\
             8bf835512a3cd9e1",
        ],
    ] {
        let curve = Curve::of(&public(ours)).unwrap();
        let private = PrivateKey::from_private_key(curve.algorithm(), &hex(private)).unwrap();
        let key_pair = ecdh::EcdhKeyPair { curve, private };
        let [first, second] = nonces();
        assert_eq!(key_pair.public(Name::root()).unwrap().rdata(), hex(ours));
        let len = algorithm.parse::<Algorithm>().unwrap().hash.len();
        assert_eq!(
            key_pair.agree(&public(theirs), [&first, &second], len).unwrap().expose(),
            hex(secret)
        );
    }
}

/// In the second case, the shared value has a leading zero octet.
#[test]
fn dh_known_answers() {
    for [private, ours, theirs, secret] in [
        [
            "3ae635beda242cde3fe81430da276fabb8e8fb8f8b785f05d9e1a700155e6a62",
            "020003020001020000008085dc3aa1765b44eadae32215bf15056ae2fb7072e72fbc6e319b8c6792\
             e5785da345db329284c05036b22646e3ae88a6cb3688f00a2c565c7992ea246e29000ac6fb30f4e4\
             2e525fed2b28cd87f4c277dea5d3da34019740ac07e037ab98ed5173ab826aef36aad9a55eb6c859\
             4a417ec8d54c593bcf0e5e28a255831ba09c5a",
            "0200030200010200000080d1dcdd6ff9c40ccc896d2061c6cb3e444061d31b960be2dcc07f5270fd\
             d01e403af3069a05b8394c7dd44c0d7d1bcf1f5de1be092a07dc051cd5972d9d9eac549baa2e0982\
             4f716db94922bbedd96e451ba1deedda911865a11eb5dfc786873b9ec468ab64fc169f1c1d634e21\
             08397a0ee76987a97b758b66ae5917b5764bfc",
            "92c98359b7644d95995da5285a899cf45572db049f60cd96ee13e4d4566d173a9ec361e3cacfa9eb\
             03c83d6e93a888fbfbb941bd1516f369dfbb2097b1cc8742cda8e3a1a9d2731957b3a3be26709ac4\
             e03620f2b28ae4a7434e30b0f134f7ea6f53e218a574c8bb4ef82cb41d9cbd847fb1f32728cb054c\
             0474978c6f1fb42f",
        ],
        [
            "3ae635beda242cde3fe81430da276fabb8e8fb8f8b785f05d9e1a700155e6bb1",
            "02000302000102000000802db7ae70f14d6f2bac88d2c685016a51e4a5aee05037af83dad6a1803f\
             37218872df8e4afaad213e91d5e330adf398f4cc4db8405ef4950f4988e337f4e0773d4ba98f107e\
             fddf075c794ee4ad969af139452924bc50c6a9c14c2506cedd85593111c0372e0578192bd68f5471\
             7b2868fb18256c6968e569d6f223821929453a",
            "0200030200010200000080d1dcdd6ff9c40ccc896d2061c6cb3e444061d31b960be2dcc07f5270fd\
             d01e403af3069a05b8394c7dd44c0d7d1bcf1f5de1be092a07dc051cd5972d9d9eac549baa2e0982\
             4f716db94922bbedd96e451ba1deedda911865a11eb5dfc786873b9ec468ab64fc169f1c1d634e21\
             08397a0ee76987a97b758b66ae5917b5764bfc",
            "f769a93b257f62000e1e25958afbfcac14f069543dd083f2a3c756f9e2ab3ece0a0ee03adc622e3b\
             b5f600015994f6dfed44b1a6595d4aa94334fef81fc13b6d22447f48b3995bc19c29ab445cf1b496\
             65b1597e9e9d46574f9a69f1c089e230ee816f226b0649fbf2b2f3974aa7043306d697d409babae2\
             83fd7d5f37a407",
        ],
    ] {
        let key_pair =
            dh::DhKeyPair { group: DhGroup::well_known().unwrap(), exponent: hex(private).into() };
        let [first, second] = nonces();
        assert_eq!(key_pair.public(Name::root()).unwrap().rdata(), hex(ours));
        assert_eq!(
            key_pair.agree(&public(theirs), [&first, &second]).unwrap().expose(),
            hex(secret)
        );
    }
}

#[test]
fn aes_wrap_known_answers() {
    let secret =
        Secret::from(hex("26948e5498ffdb4a5b9d3d74a0a014fe0c8e7c627c710ff7525625538b2d948c"));
    for [signing, data] in [
        [
            "aae6cbfe17a725779914084a885b2197",
            "024a4db1701a9d80bd9884f61450a0f0f9437742000bba608a0e9197177c4960e9bca86b164287d5\
             5c",
        ],
        [
            "046ab63f23944e66487382711c409cafd550b10e",
            "022a5f0cdbeb572db90d438cca43ea1f51a57aeded7d292e987edce9b99aef6444941d14c253b837\
             7f",
        ],
        [
            "cc56ec46129766e6d5fbd83f584663fe6ab1208601034c9fe44e5056",
            "02af16fa9b99ef1b2e96c16be2496afe8930de373678d8bb4477cd8be53d0d6ed723558671158726\
             91",
        ],
        [
            "31756f3193642479e32e92494f77f9c2eb2f250b7d701c795e6a1695d1f05fb9",
            "02d404f455c0418f320e7be4d02cadad24ee97e319877d014ae1fe8d01875806cf3b57bd5bffd45e\
             aa",
        ],
        [
            "dabe5d77831402cff8778f927cc7e07dca82d9ad2513d1dff61797d153a540830580172b886b661a\
             a495222de4ebed76872133183625c35b34ecd0a51a2d38ca",
            "0217f5ae750716c645d6662e448d6a50e0face1b52a95c93ea5c7022c2a74a374e5f67e9dfeac94a\
             bd",
        ],
    ] {
        let signing = Secret::from(hex(signing));
        assert_eq!(KeyWrap::Aes.wrap(&signing, &secret), Ok(hex(data)));
        assert_eq!(KeyWrap::unwrap(&KeyWrap::ALL, &signing, &hex(data)), Ok(secret.clone()));
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_wrapped_secret_comes_back_only_unchanged(
        wrap in prop::sample::select(&KeyWrap::ALL),
        signing in prop::collection::vec(any::<u8>(), 1..70),
        secret in prop::collection::vec(any::<[u8; 8]>(), 2..9),
        (index, flip) in (any::<prop::sample::Index>(), 1..=255_u8),
    ) {
        let signing = Secret::from(signing);
        let secret = Secret::from(secret.concat());
        let mut data = wrap.wrap(&signing, &secret).unwrap();
        prop_assert_eq!(KeyWrap::unwrap(&KeyWrap::ALL, &signing, &data), Ok(secret));
        prop_assert!(KeyWrap::unwrap(&KeyWrap::ALL, &signing, &data[..index.index(data.len())]).is_err());
        *index.get_mut(&mut data) ^= flip;
        prop_assert!(KeyWrap::unwrap(&KeyWrap::ALL, &signing, &data).is_err());
    }

    #[test]
    fn every_name_fits_under_every_domain(asked in "([a-z]{1,49}\\.){1,5}", domain in "([a-z]{1,50}\\.){1,4}") {
        let made = naming::server_name(&name(&asked), &name(&domain), &[0; 20]).unwrap();
        prop_assert!(made.is_within(&name(&domain)) && made != name(&domain));
    }
}
