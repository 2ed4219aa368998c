<?xml version="1.0" encoding="UTF-8"?>
<!-- Affiliation to one group. Keys: mc (the service), domain, identity, client, user, group. -->
<scenario name="affiliate">
  <send retrans="500">
    <![CDATA[
      PUBLISH sip:[mc]-pf@[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <[identity]>;tag=[pid]-[call_number]
      To: <[identity]>
      Call-ID: [call_id]
      CSeq: 1 PUBLISH
      P-Asserted-Identity: <[identity]>
      P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mc]
      Event: presence
      Expires: 4294967295
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.[mc]-info+xml

      <[mc]info xmlns="urn:3gpp:ns:[mc]Info:1.0"><[mc]-Params>
      <[mc]-request-uri type="Normal"><[mc]URI>[user]</[mc]URI></[mc]-request-uri>
      </[mc]-Params></[mc]info>
      --part
      Content-Type: application/pidf+xml

      <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:m="urn:3gpp:ns:[mc]PresInfo:1.0" entity="[user]">
      <tuple id="[client]"><status><m:affiliation group="[group]"/></status></tuple>
      <m:p-id>[pid]</m:p-id>
      </presence>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
</scenario>
